import numpy as np
import scoringrules

from pmst.data import Transform
from pmst.gp import Predictive


def test_the_crps_is_the_mixtures_whether_or_not_the_draws_agree():
    rng, spread = np.random.default_rng(0), np.geomspace(1e-4, 0.4, 400)
    means, sds = rng.normal(0, spread, (50, 400)), np.exp(rng.normal(0, spread, (50, 400)))
    y = rng.normal(0, 2, 400)
    expected = scoringrules.crps_mixnorm(y, means.T, sds.T)
    np.testing.assert_allclose(Predictive(means, sds**2, Transform()).crps(y), expected, rtol=2e-4)
