"""Each named family in `pmst.fit`, against the manual's formula written in NumPy."""

import numpy as np
import pytest

import pmst
from pmst.model._families import FAMILIES
from tests import brute, known

DATA = known.table()
LENGTHS = {"ls_space": 170.0, "ls_time": 2.3}
POWERS = {"power_space": 1.3, "power_time": 1.6}
SHARES = {"k1": 0.3, "k2": 0.12, "k3": 0.07}
SILL = {"variance": 0.4, "lasting_variance": 0.09}
SITE = {"nugget": 0.15, "ls_site": 4.0, "offset_variance": 0.03, "sigma": 0.2}
JOINT = {"ls_joint_space": 90.0, "ls_joint_time": 3.1, "power": 0.8}


def space(lags):
    return np.exp(-((brute.norm(lags) / 170) ** 1.3))


def psi(u):
    return 1 + (abs(u) / 2.3) ** 1.6


def gneiting(lags, u):
    return space([lag / psi(u) ** (0.7 / 2) for lag in lags]) / psi(u)


def lagrangian(lags, u):
    carried = [lags[0] - 60 * u, lags[1] + 25 * u]
    return 0.65 * gneiting(lags, u) + 0.35 * gneiting(carried, u)


def metric(lags, u, ls_space=170, ls_time=2.3):
    return np.exp(-(np.hypot(brute.norm(lags) / ls_space, u / ls_time) ** 0.8))


def cressie_huang(lags, u):
    return psi(u) / (psi(u) ** 2 + (brute.norm(lags) / 170) ** 2) ** 1.5


def product_sum(lags, u):
    return 0.3 * space(lags) / psi(u) + 0.12 * space(lags) + 0.07 / psi(u)


def sum_metric(lags, u):
    return 0.3 * metric(lags, u, 90, 3.1) + 0.12 * space(lags) + 0.07 / psi(u)


def integrated(lags, u):
    far = (brute.norm(lags) / 170) ** 1.3
    return 0.3 / (far + psi(u)) + 0.12 / (1 + far) + 0.07 / psi(u)


CASES = {
    "gneiting": (gneiting, POWERS | SILL | {"beta": 0.7}),
    "separable": (lambda lags, u: space(lags) / psi(u), POWERS | SILL),
    "metric": (metric, SILL | {"power": 0.8}),
    "cressie_huang": (cressie_huang, SILL | {"power_time": 1.6}),
    "lagrangian": (
        lagrangian,
        POWERS | SILL | {"beta": 0.7, "moving": 0.35, "velocity": [60, -25]},
    ),
    "product_sum": (product_sum, POWERS | SHARES),
    "sum_metric": (sum_metric, POWERS | SHARES | JOINT),
    "integrated": (integrated, POWERS | SHARES),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_named_familys_likelihood_is_that_of_its_formula(family):
    field, priors = CASES[family]

    def covariance(lags, u):
        if "variance" in priors:
            shared, drift = 0.4 * 0.85 * field(lags, u) + 0.09 * field(lags, 0 * u), 0.4 * 0.15
        else:
            shared, drift = field(lags, u), 0.49 * 0.15 / 0.85
        return shared + (brute.norm(lags) == 0) * (drift / (1 + abs(u) / 4) + 0.03)

    K = brute.matrix(brute.Kernel(covariance), DATA[["x", "y", "t"]].to_numpy(), 0.2**2)
    fit = pmst.fit(DATA, "v ~ 0", **known.COLUMNS, family=family, priors=LENGTHS | SITE | priors)
    density = fit.model.logp().eval(mode="FAST_COMPILE")
    assert density == pytest.approx(brute.log_density(K, DATA["v"]), rel=1e-10)
