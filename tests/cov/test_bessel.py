import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pmst.cov as pc
from pmst.cov._bessel import matern_with_gradient
from tests.cov.catalogue import matern, points, value

R = np.geomspace(1e-6, 30, 200)


@given(st.floats(0.01, 25))
def test_value_and_slope_equal_scipy(nu):
    got, by_r, _ = matern_with_gradient(R, nu)
    z = np.sqrt(2 * nu) * R
    slope = -(2 ** (1 - nu)) / special.gamma(nu) * z**nu * special.kv(nu - 1, z) * np.sqrt(2 * nu)
    assert_allclose(got, matern(R, nu), rtol=1e-12)
    assert_allclose(by_r, slope, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1, 2, 7.3, 20])
def test_derivative_in_the_order_matches_differences_of_scipy(nu):
    h = 1e-4 * nu
    expected = (matern(R, nu + h) - matern(R, nu - h)) / (2 * h)
    assert_allclose(matern_with_gradient(R, nu)[2], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("nu", [1e4, 1e6, 1e9])
def test_a_large_order_follows_the_expansion_about_the_gaussian(nu):
    r = np.linspace(0, 5, 50)
    expected = np.exp(-(r**2) / 2) * (1 + (r**4 / 8 - r**2 / 2) / nu)
    assert_allclose(matern_with_gradient(r, nu)[0], expected, rtol=0, atol=1 / nu**2 + 1e-14)


@pytest.mark.parametrize("nu", [1e-300, 1e-6, 0.3, 1, 200, 1e12, 1e300])
def test_stable_from_lag_zero_to_infinity(nu):
    r = np.array([0, 1e-300, 1e-30, 1, 1e8, 1e300, np.inf])
    got, by_r, by_nu = matern_with_gradient(r, nu)
    assert np.isfinite([got, by_r, by_nu]).all()
    assert (got[0], by_r[0], by_nu[0], got[-1]) == (1, 0, 0, 0)
    assert (np.diff(got) <= 1e-14).all()


@pytest.mark.parametrize(("r", "nu"), [(1, 0), (1, -1), (1, np.nan), (np.nan, 1), (-1, 1)])
def test_impossible_input_gives_nan_and_no_exception(r, nu):
    assert np.isnan(matern_with_gradient(np.array([r], float), nu)).all()


@pytest.mark.parametrize(("nu", "name"), [(0.5, "Matern12"), (1.5, "Matern32"), (2.5, "Matern52")])
def test_equals_pymc_at_half_integers(nu, name):
    X, Xs = points(2), points(2, seed=1)
    expected = value(getattr(pm.gp.cov, name)(2, 0.7)(X, Xs))
    for order in (nu, nu + 1e-13):
        assert_allclose(value(pc.Matern(2, 0.7, order)(X, Xs)), expected, rtol=1e-9)
