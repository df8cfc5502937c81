"""Distributions of an observation given the field, for `pmst.fit` and `pmst.gp.Marginal`."""

from pmst.likelihoods._amounts import Gamma, Normal, StudentT
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._by_variable import Measurements
from pmst.likelihoods._checks import check_each_value, check_values
from pmst.likelihoods._counts import Binomial, NegativeBinomial, Poisson
from pmst.likelihoods._known_errors import carried
from pmst.likelihoods._measurement import Measurement, link_of, values_of
from pmst.likelihoods._quadrature import Tilted
from pmst.likelihoods._tweedie import Tweedie

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
}

# The public names. The others above are for pmst's own layers.
__all__ = [
    "Binomial",
    "Gamma",
    "Likelihood",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Tweedie",
]
