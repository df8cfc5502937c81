import numpy as np
import pytest

from pmst.engines import Draw, Exact, Points
from pmst.engines._lags import grid_table
from tests import brute


@pytest.mark.parametrize("kernel", brute.KERNELS)
def test_a_networks_small_table_gives_the_whole_matrix_in_any_order(kernel):
    X = np.random.default_rng(0).permutation(brute.network(6, 20, 0.2))
    assert grid_table(Points(X))
    draw = Draw(brute.KERNELS[kernel], np.array(0.1))
    plan = Exact()._plan(X, draw)
    factor = plan.factor(plan.table(draw.kernel), draw.noise)
    np.testing.assert_allclose(
        factor @ factor.T, brute.matrix(draw.kernel, X, draw.noise), atol=1e-12
    )
