"""Distributions of an observation given the field, for `pmst.fit` and `pmst.gp.Marginal`."""

from pmst.likelihoods._amounts import Beta, Gamma, Normal, StudentT
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._by_variable import Measurements
from pmst.likelihoods._checks import check_each_value, check_values
from pmst.likelihoods._counts import Binomial, NegativeBinomial, Poisson
from pmst.likelihoods._known_errors import carried
from pmst.likelihoods._measurement import Measurement, link_of, telling, values_of
from pmst.likelihoods._quadrature import Tilted
from pmst.likelihoods._tweedie import Tweedie
from pmst.likelihoods._zeros import (
    Hurdle,
    HurdleGamma,
    HurdleLogNormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "beta": Beta,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
    "hurdle_gamma": HurdleGamma,
    "hurdle_lognormal": HurdleLogNormal,
}

# The public names. The others above are for pmst's own layers.
__all__ = [
    "Beta",
    "Binomial",
    "Gamma",
    "Likelihood",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Tweedie",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
