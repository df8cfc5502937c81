"""Each likelihood at one set of parameters, written with SciPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pmst.likelihoods import LIKELIHOODS, Measurement


class Law(NamedTuple):
    values: dict
    log: Callable
    cdf: Callable
    sf: Callable
    draw: Callable
    whole: bool = False


def scipy_law(values, frozen):
    whole = hasattr(frozen(0.0), "pmf")
    return Law(
        values,
        lambda y, eta: getattr(frozen(eta), "logpmf" if whole else "logpdf")(y),
        lambda y, eta: frozen(eta).cdf(y),
        lambda y, eta: frozen(eta).sf(y),
        lambda eta, rng: frozen(eta).rvs(random_state=rng).astype(float),
        whole,
    )


def _compound(eta, power=1.5, dispersion=2.0):
    rate = np.exp(eta) ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * np.exp(eta) ** (power - 1)


def _tweedie_sum(function, y, eta, *parameters):
    rate, shape, scale = _compound(eta, *parameters)
    most = int(min(rate.max() + 10 * np.sqrt(rate.max()), 1000)) + 60
    return sum(
        stats.poisson.pmf(j, rate) * function(y, j * shape, scale=scale) for j in range(1, most)
    )


def tweedie_cdf(y, eta, *parameters):
    zero = np.exp(-_compound(eta, *parameters)[0])
    return zero + _tweedie_sum(stats.gamma.cdf, y, eta, *parameters)


def _tweedie_log(y, eta):
    eta = np.minimum(eta, 9)
    with np.errstate(divide="ignore"):
        positive = np.log(_tweedie_sum(stats.gamma.pdf, np.where(y > 0, y, 1), eta))
    return np.where(y > 0, positive, -_compound(eta)[0])


def _tweedie_draw(eta, rng):
    rate, shape, scale = _compound(eta)
    return rng.gamma(rng.poisson(rate) * shape, scale)


def with_zeros(law, zero):
    """Another law, some of whose values become zero. The field is the log of the mean of all."""
    lift = -np.log(1 - zero)
    return Law(
        law.values | {"zero_probability": zero},
        lambda y, eta: np.logaddexp(
            np.where(y == 0, np.log(zero), -np.inf), law.log(y, eta + lift) - lift
        ),
        lambda y, eta: zero + (1 - zero) * law.cdf(y, eta + lift),
        lambda y, eta: (1 - zero) * law.sf(y, eta + lift),
        lambda eta, rng: law.draw(eta + lift, rng) * (rng.random(np.shape(eta)) > zero),
        True,
    )


def _beta(eta):
    return stats.beta(20 * special.expit(eta), 20 * special.expit(-eta))


LAWS = {
    "normal": scipy_law({"sigma": 0.3}, lambda eta: stats.norm(eta, 0.3)),
    "student_t": scipy_law({"df": 5.0, "sigma": 0.3}, lambda eta: stats.t(5, eta, 0.3)),
    "poisson": scipy_law({}, lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": scipy_law(
        {"dispersion": 0.4}, lambda eta: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta)))
    ),
    "binomial": scipy_law({"trials": 6.0}, lambda eta: stats.binom(6, special.expit(eta))),
    "gamma": scipy_law({"dispersion": 0.4}, lambda eta: stats.gamma(2.5, scale=np.exp(eta) / 2.5)),
    "tweedie": Law(
        {"tweedie_power": 1.5, "dispersion": 2.0},
        _tweedie_log,
        lambda y, eta: tweedie_cdf(y, np.minimum(eta, 9)),
        lambda y, eta: _tweedie_sum(stats.gamma.sf, y, np.minimum(eta, 9)),
        _tweedie_draw,
    ),
    "beta": scipy_law({"dispersion": 0.05}, _beta)._replace(
        draw=lambda eta, rng: _beta(eta).rvs(random_state=rng).clip(1e-9, 1 - 1e-9)
    ),
}
LAWS |= {f"zero_inflated_{n}": with_zeros(LAWS[n], 0.3) for n in ("poisson", "negative_binomial")}


def measurement(name, below=-np.inf, above=np.inf):
    limits = {"censor_below": below, "censor_above": above}
    return Measurement(LIKELIHOODS[name], LAWS[name].values | limits)


def log_likelihood(name, y, eta, below=-np.inf, above=np.inf):
    law = LAWS[name]
    with np.errstate(divide="ignore"):
        terms = law.log(y, eta)
        if np.any(y <= below):
            terms = np.where(y <= below, np.log(law.cdf(below, eta)), terms)
        if np.any(y >= above):
            terms = np.where(y >= above, np.log(law.sf(above - law.whole, eta)), terms)
    return terms


#: Each likelihood, and then some with limits: the name, and the limits below and above.
CASES = {name: (name, -np.inf, np.inf) for name in LAWS if name != "normal"}
CASES |= {"censored": ("normal", 0.4, 1.8), "censored_counts": ("poisson", -np.inf, 5.0)}


def observed(case, eta, rng):
    name, below, above = CASES[case]
    return np.clip(LAWS[name].draw(eta, rng), below, above)


def posterior_by_sampling(case, y, mean, K, draws=60_000):
    """Log p(y), and the field's draws with their weights: adaptive importance sampling."""
    name, below, above = CASES[case]
    grid = np.linspace(-12, 9, 2101)
    table = [log_likelihood(name, np.array(v), grid, below, above).clip(-1e3) for v in y]
    rng, prior, centre, spread = (
        np.random.default_rng(0),
        stats.multivariate_normal(mean, K),
        mean,
        K,
    )
    for count, heat in [(10_000, 0.05), (10_000, 0.2), (10_000, 0.5), (10_000, 1), (draws, 1)]:
        proposal = stats.multivariate_t(centre, spread, df=10)
        eta = proposal.rvs(count, random_state=rng)
        logs = heat * sum(np.interp(e, grid, row) for e, row in zip(eta.T, table, strict=True))
        logs += prior.logpdf(eta) - proposal.logpdf(eta)
        weights = special.softmax(logs)
        centre, spread = weights @ eta, np.cov(eta.T, aweights=weights)
    assert 1 / (weights @ weights) > draws / 10
    return special.logsumexp(logs) - np.log(draws), eta, weights
