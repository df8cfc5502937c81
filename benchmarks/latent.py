"""Each likelihood on 64 simulated rows, against a long NUTS run of `pm.gp.Latent`.

Prints the largest difference of means in posterior sds, for the parameters and for the field.
Usage: latent.py [--seed=N] [case ...]
"""

import logging
import sys

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from measure import timed
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pmst
from pmst import likelihoods

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
STATIONS, DAYS = 8, 8


def tweedie(y: np.ndarray, mean: object, power: object, dispersion: object) -> object:
    """The log density, as a sum over the first 60 numbers of gamma amounts."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    count, shape = np.arange(1.0, 61)[:, None], (2 - power) / (power - 1)
    amounts = np.where(y > 0, y, 1) * rate * shape / mean
    terms = count * (pt.log(rate) + shape * pt.log(amounts))
    terms -= pt.gammaln(count + 1) + pt.gammaln(count * shape)
    return (y > 0) * (pt.logsumexp(terms, 0) - amounts - np.log(np.where(y > 0, y, 1))) - rate


def censored(y: np.ndarray, eta: object, sigma: object) -> object:
    side, z = 1.0 * (y <= 0.2) - (y >= 1.8), (y - eta) / sigma
    past = pt.log(pt.erfc(-side * z / np.sqrt(2)) + 1e-300)
    return pt.where(side != 0, past, -(z**2) / 2 - pt.log(sigma))


def tweedie_draws(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)


# For each case: its parameters' medians, a simulator, pmst's likelihood, and PyMC's log density.
CASES = {
    "student_t": (
        {"df": 4, "sigma": 0.4},
        lambda rng, eta: eta + 0.4 * rng.standard_t(4, len(eta)),
        likelihoods.StudentT,
        lambda y, eta, df, sigma: pm.logp(pm.StudentT.dist(df, mu=eta, sigma=sigma), y),
    ),
    "poisson": (
        {},
        lambda rng, eta: rng.poisson(np.exp(eta)),
        likelihoods.Poisson,
        lambda y, eta: pm.logp(pm.Poisson.dist(pt.exp(eta)), y),
    ),
    "negative_binomial": (
        {"dispersion": 0.4},
        lambda rng, eta: rng.poisson(rng.gamma(2.5, np.exp(eta) / 2.5)),
        likelihoods.NegativeBinomial,
        lambda y, eta, d: pm.logp(pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=1 / d), y),
    ),
    "binomial": (
        {},
        lambda rng, eta: rng.binomial(1, 1 / (1 + np.exp(-eta))),
        likelihoods.Binomial,
        lambda y, eta: pm.logp(pm.Bernoulli.dist(logit_p=eta), y),
    ),
    "gamma": (
        {"dispersion": 0.4},
        lambda rng, eta: rng.gamma(2.5, np.exp(eta) / 2.5),
        likelihoods.Gamma,
        lambda y, eta, d: pm.logp(pm.Gamma.dist(1 / d, pt.exp(-eta) / d), y),
    ),
    "tweedie": (
        {"odds": 1, "dispersion": 1},
        tweedie_draws,
        lambda odds, d: likelihoods.Tweedie(2 - 1 / (1 + odds), d),
        lambda y, eta, odds, d: tweedie(y, pt.exp(eta), 2 - 1 / (1 + odds), d),
    ),
    "beta": (
        {"dispersion": 0.05},
        lambda rng, eta: rng.beta(20 / (1 + np.exp(-eta)), 20 / (1 + np.exp(eta))),
        likelihoods.Beta,
        lambda y, eta, d: pm.logp(pm.Beta.dist(pt.sigmoid(eta) / d, pt.sigmoid(-eta) / d), y),
    ),
    "zero_inflated_poisson": (
        {"odds": 0.4},
        lambda rng, eta: rng.poisson(1.4 * np.exp(eta)) * (rng.random(len(eta)) < 1 / 1.4),
        lambda odds: likelihoods.ZeroInflatedPoisson(odds / (1 + odds)),
        lambda y, eta, odds: pm.logp(
            pm.ZeroInflatedPoisson.dist(1 / (1 + odds), (1 + odds) * pt.exp(eta)), y
        ),
    ),
    "zero_inflated_negative_binomial": (
        {"odds": 0.4, "dispersion": 0.4},
        lambda rng, eta: (
            rng.poisson(rng.gamma(2.5, 0.56 * np.exp(eta))) * (rng.random(len(eta)) < 1 / 1.4)
        ),
        lambda odds, d: likelihoods.ZeroInflatedNegativeBinomial(odds / (1 + odds), d),
        lambda y, eta, odds, d: pm.logp(
            pm.ZeroInflatedNegativeBinomial.dist(1 / (1 + odds), (1 + odds) * pt.exp(eta), 1 / d), y
        ),
    ),
    # A hurdle's other part is binomial.
    "hurdle_gamma": (
        {"dispersion": 0.4},
        lambda rng, eta: rng.gamma(2.5, np.exp(eta) / 2.5) * (rng.random(len(eta)) < 0.6),
        lambda d: likelihoods.HurdleGamma(dispersion=d, zero_probability=0.0),
        lambda y, eta, d: pm.logp(pm.Gamma.dist(1 / d, pt.exp(-eta[y > 0]) / d), y[y > 0]),
    ),
    "hurdle_lognormal": (
        {"dispersion": 0.4},
        lambda rng, eta: rng.lognormal(eta, 0.6) * (rng.random(len(eta)) < 0.6),
        lambda d: likelihoods.HurdleLogNormal(dispersion=d, zero_probability=0.0),
        lambda y, eta, d: pm.logp(
            pm.LogNormal.dist(eta[y > 0] - pt.log1p(d) / 2, pt.sqrt(pt.log1p(d))), y[y > 0]
        ),
    ),
    "censored": (
        {"sigma": 0.4},
        lambda rng, eta: rng.normal(eta, 0.4).clip(0.2, 1.8),
        lambda sigma: likelihoods.Normal(sigma, censor_below=0.2, censor_above=1.8),
        censored,
    ),
}


def priors(medians: dict) -> tuple:
    level, variance = pm.Normal("level", 0.5, 1), pm.LogNormal("variance", 0, 0.5)
    space = pmst.cov.PoweredExponential(2, pm.LogNormal("ls_space", 5, 0.5), 1.0)
    time = pmst.cov.PoweredExponential(1, pm.LogNormal("ls_time", 1, 0.5), 1.0)
    own = [pm.LogNormal(name, np.log(median), 0.4) for name, median in medians.items()]
    return pm.gp.mean.Constant(level), variance * pmst.cov.Separable(space, time), own


def ours(case: str, X: np.ndarray, y: np.ndarray, draws: int) -> tuple:
    with pm.Model():
        mean, cov, own = priors(CASES[case][0])
        gp = pmst.gp.Marginal(mean_func=mean, cov_func=cov)
        gp.marginal_likelihood("y", X, y, likelihood=CASES[case][2](*own))
        return gp, pmst.sample(draws, random_seed=SEED, progressbar=False)


def compare(case: str) -> None:
    (medians, simulate, _, density), rng = CASES[case], np.random.default_rng(SEED)
    places = np.tile(rng.uniform(0, 400, (STATIONS, 2)), (DAYS, 1))
    X = np.column_stack([places, np.arange(DAYS).repeat(STATIONS)])
    K = np.exp(-cdist(places, places) / 150 - cdist(X[:, 2:], X[:, 2:]) / 3)
    y = simulate(rng, rng.multivariate_normal(np.full(len(X), 0.5), K))
    with pm.Model() as model:
        mean, cov, own = priors(medians)
        eta = pm.gp.Latent(mean_func=mean, cov_func=cov).prior("eta", X)
        pm.Potential("y", density(y, eta, *own).sum())
    options = {"draws": 2500, "chains": 2, "target_accept": 0.85, "progress_bar": False}
    compiled = nutpie.compile_pymc_model(model)
    with threadpool_limits(1):
        long, theirs = timed(lambda: nutpie.sample(compiled, seed=SEED, **options).posterior)
    (gp, idata), seconds = timed(lambda: ours(case, X, y, 2000))
    shifts = {
        n: float((v.mean() - long[n].mean()) / long[n].std()) for n, v in idata.posterior.items()
    }
    # Means on the link's scale, from 200 draws of the parameters.
    points = idata.posterior.to_dataset() if hasattr(idata, "children") else idata.posterior
    points = points.isel(draw=slice(None, None, 20)).to_dataframe().to_dict("records")
    field = np.mean([gp.predict(X, point, diag=True)[0] for point in points], axis=0)
    draws = long["eta"].to_numpy().reshape(-1, len(X))
    worst, ess = max(shifts, key=lambda n: abs(shifts[n])), az.ess(long["eta"].to_dataset())
    print(
        f"{case}: parameters {shifts[worst]:+.2f} ({worst}), "
        f"field {np.abs((field - draws.mean(0)) / draws.std(0)).max():.2f}, "
        f"least ESS of the reference's field {float(ess['eta'].min()):.0f}; "
        f"{seconds:.0f} s ({idata.sample_stats.method}) against {theirs:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    logging.getLogger("pmst").setLevel(logging.WARNING)
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or CASES:
        compare(name)
