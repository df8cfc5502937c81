import numpy as np
import pytensor.tensor as pt
import pytest
from pymc.gp import cov as pmcov

import pmst.cov as pc
from tests.cov.catalogue import CASES, build

SPACE, TIME = pc.Matern(2, 0.7, 1.5), pc.Cauchy(1, 0.9, 1.0)
GNEITING = pc.Gneiting(SPACE, TIME, 0.5, nugget=0.1)


class OwnFormula(pc.Sinc):
    def formula(self, lags):
        return pt.exp(-abs(lags[0]) - abs(lags[1]))


@pytest.mark.parametrize("name", CASES)
def test_an_isotropic_covariance_has_a_formula_of_distance_and_time_lag(name):
    cov, formula = build(name)
    lags = np.random.default_rng(0).normal(size=(20, cov.input_dim))
    turned = np.zeros_like(lags)
    turned[:, 0], turned[:, -1] = np.linalg.norm(lags[:, :-1], axis=1), np.abs(lags[:, -1])
    assert not pc.is_isotropic(cov) or np.allclose(formula(lags), formula(turned))


@pytest.mark.parametrize(
    "cov",
    [
        2 * GNEITING + pc.Separable(pc.Nugget(2), TIME + 0.1) + pc.Frozen(GNEITING),
        pc.SumMetric(SPACE, TIME, pc.Matern(3, 1, 0.5), 2.0),
        pc.IntegratedProductSum(pc.GammaMixture(3, 1, 1, 1, 1, 1), 1, 1, 1),
        pmcov.Matern32(3, 1, active_dims=[1, 0]) * pmcov.Periodic(3, 1, 1, active_dims=[2]),
    ],
)
def test_kernels_built_from_isotropic_parts_are_known_to_be_isotropic(cov):
    assert pc.is_isotropic(cov)


@pytest.mark.parametrize(
    "cov",
    [
        pc.Anisotropic(GNEITING, angle=0.0, ratio=1.0),
        GNEITING + pc.Lagrangian(GNEITING, [0.0, 0.0]),
        pc.Separable(pc.Matern(2, [1.0, 1.0], 0.5), TIME),
        pc.Separable(OwnFormula(2, 1.0), TIME),
        pc.Separable(pc.Matern(1, 1.0, 0.5), SPACE),
        pc.Separable(SPACE, TIME, active_dims=[2, 0, 1]),
        pc.SumMetric(SPACE, TIME, pc.Matern(3, [1, 2, 1], 0.5), 2.0),
        pc.CressieHuang(3, [1.0, 1.0], 1.0, 1.0),
        pmcov.Matern32(3, 1, active_dims=[0, 2]),
        pmcov.Periodic(3, 1, 1),
        pmcov.Linear(3, 0),
    ],
)
def test_a_kernel_that_could_depend_on_direction_is_not_isotropic(cov):
    assert not pc.is_isotropic(cov)
