import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov as pmcov
from pytensor.graph.traversal import ancestors

import pmst.cov as pc
from pmst._program import Program
from pmst.cov._lags import at_lags, is_stationary, variogram
from tests.cov.catalogue import build, lags_of, points, value


class OnlyProfile(pmcov.Stationary):
    def full_from_distance(self, dist, squared=False):
        return 1 / (1 + dist)


class OwnMatrix(pmcov.Matern32):
    def full(self, X, Xs=None):
        return pt.dot(X, X.T)


class OwnDistance(pmcov.Matern32):
    def square_dist(self, X, Xs):
        return pt.dot(X, X.T)


class OwnDiagonal(pc.Sinc):
    def diag(self, X):
        return X[:, 0]


@pytest.mark.parametrize(
    "cov",
    [
        pmcov.ExpQuad(3, [0.7, 1.3, 2.1]),
        pmcov.Exponential(3, 0.7, active_dims=[2, 0]),
        pmcov.Matern12(3, ls_inv=0.7),
        pmcov.Matern32(3, 0.7) ** 2,
        pmcov.Matern52(3, [0.7]) * 3 + 2,
        pmcov.RatQuad(3, 0.6, 0.7) ** 0.3,
        pmcov.Cosine(3, 0.7, active_dims=[1]),
        pmcov.Periodic(3, np.array([1.1, 0.6, 3]), ls=0.7),
        pmcov.WrappedPeriodic(pmcov.Matern52(3, [0.7, 0.9], active_dims=[0, 2]), 1.1),
        pmcov.Circular(3, 1.3, tau=5, active_dims=[2]),
        pmcov.Kron([pmcov.Matern32(2, 0.7), 2 * pmcov.ExpQuad(1, 0.3)]),
        pmcov.Constant(2.0) * pmcov.ExpQuad(3, 0.7) * pmcov.Matern12(3, 0.9, active_dims=[1]),
        OnlyProfile(3, 0.7),
    ],
    ids=lambda cov: type(cov).__name__,
)
def test_pymc_kernels_on_lags_equal_their_own_matrices(cov):
    X, Xs = points(3), points(3, seed=1)
    got = value(at_lags(cov, list(np.moveaxis(lags_of(X, Xs), -1, 0))))
    assert_allclose(got, value(cov(X, Xs)), atol=1e-7)
    assert value(at_lags(cov, [np.zeros(1)] * 3)) == value(cov(X, diag=True))[0]


@pytest.mark.parametrize(
    "cov",
    [
        pmcov.WhiteNoise(1.0),
        pmcov.Matern12(1, 1.0) + pmcov.WhiteNoise(1.0),
        pmcov.Matern12(1, 1.0) * np.eye(3),
        pc.Sinc(1, 1.0) * pt.dmatrix(),
        pmcov.Linear(1, 0.0) ** 2,
        pc.Separable(pmcov.Linear(1, 0.0), pc.Sinc(1, 1.0)),
        OwnMatrix(1, 1.0),
        OwnDistance(1, 1.0),
        OwnDiagonal(1, 1.0),
    ],
    ids=lambda cov: type(cov).__name__,
)
def test_anything_unknown_is_not_stationary(cov):
    assert not is_stationary(cov)
    with pytest.raises(TypeError, match="not stationary"):
        at_lags(cov, [np.zeros(1)])


def test_utm_sized_coordinates_lose_no_digits():
    X = np.array([[5e5, 6e6, 0], [5e5 + 0.375, 6e6 + 0.5, 0]])
    cov = pc.Separable(pmcov.Matern12(2, 0.7), pc.Nugget(1))
    assert_allclose(value(cov(X))[0], [1, np.exp(-0.625 / 0.7)], rtol=1e-15)


def test_nugget_needs_exact_equality():
    assert value(pc.Nugget(1)(np.array([[0.0], [1e-200], [0.0]])))[0].tolist() == [1, 0, 1]


def test_gneiting_table_takes_four_operations_at_the_full_shape():
    a = pt.dscalar()
    cov = a * pc.Gneiting(pc.PoweredExponential(2, a, a), pc.Cauchy(1, a, a, a), a, nugget=a)
    table = at_lags(cov, [np.ones((5, 1)), np.ones((5, 1)), np.ones((1, 7))])
    full = [
        v.owner.op.scalar_op.name
        for v in ancestors([table])
        if getattr(v.type, "shape", ()) == (5, 7)
    ]
    assert sorted(full) == ["add", "exp", "mul", "mul"]


@pytest.mark.parametrize(
    "space",
    [pc.PoweredExponential(2, 1, 0.7), pc.Matern(2, 1, 0.7), pmcov.Matern32(2, 1.0), pc.Sinc(2, 1)],
)
def test_lagrangian_gradient_is_finite_where_the_moved_lag_is_zero(space):
    v, X = pt.tensor(shape=(2,)), np.array([[0, 0, 0], [2, 1, 1.0]])
    K = pc.Lagrangian(space, v)(X)
    got, gradient = Program([v], [K, pt.grad(K.sum(), v)])([2.0, 1.0])
    assert (got == 1).all()  # The second point is the first, one step downstream.
    assert (gradient == 0).all()


@pytest.mark.parametrize("name", ["gneiting_rotated", "product_sum", "lagrangian", "sum_metric"])
def test_variogram_and_marginals_follow_the_formula(name):
    cov, formula = build(name)
    h, u = np.array([[0], [0.5], [2]]), np.array([-1, 0, 3])

    def C(h, u):
        return formula(np.stack(np.broadcast_arrays(0.6 * h, -0.8 * h, u), -1))

    sill = C(0 * h, 0 * u)
    assert_allclose(value(cov.variogram(h, u, direction=[3, -4])), sill - C(h, u), atol=1e-14)
    assert_allclose(value(cov.space_marginal(h, direction=[3, -4])), C(h, 0))
    assert_allclose(value(cov.time_marginal(u)), C(0 * h, u)[0])


def test_variogram_and_marginals_of_a_sum_with_a_site_term():
    time = pc.Cauchy(1, 2, 1)
    cov = 3 * pc.Separable(pc.Spherical(2, 1), time) + pc.Separable(pc.Nugget(2), time)
    assert_allclose(value(variogram(cov, [0, 0.5, 5], 2)), [2, 4 - 1.5 * 0.3125, 4])
    assert_allclose(value(variogram(cov, [0, 0.5], 0)), [0, 4 - 3 * 0.3125])
    assert_allclose(value(variogram(cov, 0, [0, 6])), [0, 4 - 1])


def test_variogram_of_a_spatial_kernel():
    assert_allclose(value(pc.Triangular(2, 4, active_dims=[1]).variogram([0, 1, 9])), [0, 0.25, 1])
    stretched = pc.Anisotropic(pc.Spherical(2, 4), angle=np.pi / 4, ratio=0.5)
    assert_allclose(value(stretched.variogram(2, direction=[1, 1])), 1 - 0.3125)
    assert_allclose(value(stretched.variogram(1, direction=[-1, 1])), 1 - 0.3125)
