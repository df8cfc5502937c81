import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov as pmcov

import pmst.cov as pc
from pmst import ValidityError
from pmst.cov._lags import is_stationary
from tests.cov.catalogue import lags_of, norm, points, value

SPACE, TIME = pc.PoweredExponential(2, 1.3, 1), pc.Cauchy(1, 0.7, 1)
X = points(3)
H, U = norm(lags_of(X[:, :2])), norm(lags_of(X[:, 2:]))


@pytest.mark.parametrize(
    "build",
    [
        lambda n, **k: pc.Matern(n, [1, 2, 3], 0.8, **k),
        lambda n, **k: pc.Nugget(n, **k),
        lambda n, **k: pc.CressieHuang(n, [1, 2], 3, **k),
        lambda n, **k: pc.GammaMixture(n, 1, 2, 1, 1, 1, **k),
        lambda n, **k: pc.HalfNormalMixture(n, 1, 2, 1, 1, 3, 4, **k),
        lambda n, **k: pc.Separable(SPACE, TIME, input_dim=n, **k),
        lambda n, **k: pc.ProductSum.from_sills(SPACE, TIME, 1, 2, 0.3, input_dim=n, **k),
        lambda n, **k: pc.PowerMixture(SPACE, TIME, np.eye(2), input_dim=n, **k),
        lambda n, **k: pc.Gneiting(SPACE, TIME, 1, 0.1, input_dim=n, **k),
        lambda n, **k: pc.Metric(pc.Sinc(3, 1), 2, input_dim=n, **k),
        lambda n, **k: pc.SumMetric(SPACE, TIME, pc.Sinc(3, 1), 2, input_dim=n, **k),
        lambda n, **k: pc.Lagrangian(SPACE, [1, 2], input_dim=n, **k),
        lambda n, **k: pc.Anisotropic(pc.Sinc(3, 1), 1, 0.5, input_dim=n, **k),
        lambda n, **k: pc.IntegratedProductSum(pc.Sinc(3, 1), 1, 2, 3, input_dim=n, **k),
        lambda n, **k: pc.Mixture(lambda a: pc.Sinc(3, a), [1, 2], [1, 1], input_dim=n, **k),
    ],
)
def test_active_dims_select_and_order_the_columns(build):
    wide = np.random.default_rng(0).normal(size=(len(X), 5))
    wide[:, [3, 0, 1]] = X
    cov, plain = build(5, active_dims=[3, 0, 1]), build(3)
    assert_allclose(value(cov(wide)), value(plain(X)))
    if hasattr(cov, "time_marginal"):
        assert_allclose(value(cov.variogram(0.4, 0.9)), value(plain.variogram(0.4, 0.9)))


def test_marginals_need_not_be_stationary():
    cov = pc.ProductSum(pmcov.Linear(2, 0.0), TIME, 1, 2, 3)
    cs, ct = X[:, :2] @ X[:, :2].T, 1 / (1 + U / 0.7)
    expected = cs * ct + 2 * cs + 3 * ct
    assert_allclose(value(cov(X)), expected)
    assert_allclose(value(cov(X, X[:4])), expected[:, :4])
    assert_allclose(value(cov(X, diag=True)), np.diag(expected))


def test_gneiting_takes_a_sum_in_space_and_a_power_in_time():
    cov = pc.Gneiting(2 * SPACE + pmcov.ExpQuad(2, 1.0), TIME**1.5, 0.8, nugget=0.1)
    psi = 1 + U / 0.7
    h = H / psi**0.4
    expected = psi**-1.5 * (0.9 * (2 * np.exp(-h / 1.3) + np.exp(-(h**2) / 2)) + 0.1 * (H == 0))
    assert_allclose(value(cov(X)), expected)


def test_gneiting_at_the_ends_of_beta_and_nugget():
    ct = 1 / (1 + U / 0.7)
    assert_allclose(value(pc.Gneiting(SPACE, TIME, 0)(X)), np.exp(-H / 1.3) * ct)
    assert_allclose(value(pc.Gneiting(SPACE, TIME, 1, nugget=1)(X)), (H == 0) * ct, atol=1e-16)


def test_own_classes_get_bounds_matrices_and_a_place_in_the_families():
    class Stable(pc.Radial):
        bounds = {"power": pc.Interval(0, 2, closed="right")}  # noqa: RUF012
        completely_monotone = True

        def profile(self, r):
            return pt.exp(-pc.safe_power(r, self.power))

    class Inverse(pc.SpaceTime):
        def profile(self, h, u):
            return 1 / (1 + h + u)

    class Wave(pc.Stationary):
        def formula(self, lags):
            return pt.cos(lags[0] - lags[2])

    psi = 1 + U / 0.7
    assert_allclose(
        value(pc.Gneiting(Stable(2, 2, power=1.5), TIME, 1)(X)),
        np.exp(-((H / 2 / psi**0.5) ** 1.5)) / psi,
    )
    assert_allclose(value(Inverse(3, 2, 3)(X)), 1 / (1 + H / 2 + U / 3))
    assert_allclose(value(Wave(3)(X)), np.cos(lags_of(X) @ [1, 0, -1]))
    assert all(map(is_stationary, [Stable(2, 2, power=1), Inverse(3, 2, 3), Wave(3)]))
    with pytest.raises(ValidityError, match="Stable needs 0 < power <= 2"):
        Stable(2, 2, power=3)


def test_a_new_profile_replaces_the_parents_formula_and_its_theorems():
    class Tent(pc.Cauchy):
        def profile(self, r):
            return pt.maximum(1 - r, 0)

    assert_allclose(value(Tent(1, 2, 1)(X[:, 2:])), np.maximum(1 - U / 2, 0))
    for space, time in [(Tent(1, 2, 1), TIME), (SPACE, Tent(1, 2, 1))]:
        with pytest.raises(ValidityError, match="got Tent"):
            pc.Gneiting(space, time, 0.5)


def test_a_new_profile_may_build_on_its_parents():
    class Squared(pc.Cauchy):
        def profile(self, r):
            return super().profile(r) ** 2

    assert_allclose(value(Squared(1, 2, 1, 1.5)(X[:, 2:])), (1 + U / 2) ** -3)


def test_integer_and_float32_coordinates_are_taken_in_double_precision():
    for dtype in ("uint8", "float32"):
        K = value(TIME(np.array([[0], [3]], dtype)))
        assert_allclose(K, [[1, 0.7 / 3.7], [0.7 / 3.7, 1]], rtol=1e-15)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pc.Sinc(2, [1, 2, 3]), "one value for each of its 2 axes"),
        (lambda: pc.Sinc(2, pt.dvector("ls")), "shape of ls is unknown"),
        (lambda: pc.Cauchy(2, 1, [1, 2]), "scalar power"),
        (lambda: pc.Sinc(2, 1, active_dims=[2]), "distinct columns from 0 to 1"),
        (lambda: pc.Sinc(2, 1, active_dims=[0, 0]), "distinct columns"),
        (lambda: pc.Sinc(0.5, 1), "input_dim"),
        (lambda: pc.Sinc(1, 1, power=2), r"takes the parameters \['ls'\]"),
        (lambda: TIME(np.arange(3.0)), r"x\[:, None\]"),
        (lambda: pc.Separable(SPACE, 2.0), "time to be a covariance"),
        (lambda: pc.Separable(SPACE, TIME, input_dim=4), "which of the 4"),
        (lambda: pc.Separable(SPACE, TIME, active_dims=[0, 1]), "lists 2"),
        (lambda: pc.Gneiting(SPACE, TIME, 1, dilate="both"), "dilate must be"),
        (lambda: pc.Lagrangian(SPACE, [1, 2, 3]), "one velocity component per space column"),
        (lambda: pc.Lagrangian(SPACE, [[1, 2], [2, 1]], [1]), "vector of 2 weights"),
        (lambda: pc.Anisotropic(SPACE, angle=1), "both angle and ratio"),
        (lambda: pc.Mixture(lambda a: SPACE, [], []), "vector of nodes"),
        (lambda: pc.PowerMixture(SPACE, TIME, [1, 1]), "matrix of weights"),
        (lambda: SPACE.variogram(1, direction=[0, 0]), "non-zero vector"),
        (lambda: pc.Interval(0, 1, closed="upper"), "closed must be"),
    ],
)
def test_malformed_calls_say_what_to_do(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
