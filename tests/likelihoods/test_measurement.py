"""Each likelihood's integrals, against SciPy's densities summed on a fine grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pmst
from pmst.likelihoods import Measurement
from tests.laws import LAWS, log_likelihood, measurement, tweedie_cdf

GRID = np.linspace(-12, 12, 24_001)


def cases(name, count=40):
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(0.5, 1.5, count), np.exp(rng.uniform(-3, 1, count))
    # Twice as far out as the field should be, so that some values conflict with it.
    return LAWS[name].draw(mean + 2 * sd * rng.normal(size=count), rng), mean, sd


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (1, 4)])
@pytest.mark.parametrize("name", LAWS)
def test_the_integral_and_its_derivatives_match_a_fine_grid(name, limits):
    y, mean, sd = cases(name, 12 if name == "tweedie" else 40)
    limits = np.divide(limits, 5 if name == "beta" else 1)
    y = y.clip(*limits)
    found = measurement(name, *limits).tilt(y, mean, sd**2)
    z = GRID[:: 8 if name == "tweedie" else 1, None]
    terms = log_likelihood(name, y, mean + sd * z, *limits) + stats.norm.logpdf(z)
    weights = special.softmax(terms, axis=0)
    shift = (weights * z).sum(axis=0)
    left = (weights * (z - shift) ** 2).sum(axis=0)
    total = special.logsumexp(terms, axis=0) + np.log(z[1] - z[0])
    np.testing.assert_allclose(found.log, total, atol=2e-4)
    np.testing.assert_allclose(found.slope * sd, shift, atol=2e-4)
    np.testing.assert_allclose(1 - found.curvature * sd**2, left, rtol=1e-3)


@pytest.mark.parametrize("name", LAWS)
def test_the_distribution_function_matches_a_fine_grid(name):
    y, mean, sd = cases(name, 20)
    # The plain series for Tweedie holds only up to a mean of 8,000.
    y = y.clip(max=1000)
    z = GRID[6000:-6000:20, None]
    expected = (LAWS[name].cdf(y, mean + sd * z) * stats.norm.pdf(z)).sum(axis=0) * 0.02
    np.testing.assert_allclose(measurement(name).cdf(y, mean, sd**2), expected, atol=1e-3)


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_draws_match_an_independent_simulation(name):
    rng = np.random.default_rng(1)
    eta = rng.normal(0.7, 0.5, 200_000)
    theirs, ours = LAWS[name].draw(eta, rng), measurement(name).random(eta, rng)
    mean, variance = measurement(name).moments(np.array(0.7), np.array(0.25))
    assert mean == pytest.approx(theirs.mean(), rel=0.02)
    assert variance == pytest.approx(theirs.var(), rel=0.05)
    assert stats.ks_2samp(theirs, ours).statistic < 0.007


@given(st.floats(1.05, 1.95), st.floats(-2, 3), st.floats(-3, 3), st.floats(-2, 2))
def test_tweedie_holds_for_any_power(power, log_dispersion, eta, log_ratio):
    values = {"tweedie_power": power, "dispersion": np.exp(log_dispersion)}
    tweedie, y = Measurement(pmst.likelihoods.Tweedie, values), np.exp([eta + log_ratio])
    field = np.array([eta]), np.array([1e-12])
    low, middle, high = (tweedie_cdf(y * f, eta, *values.values()) for f in (1 - 1e-4, 1, 1 + 1e-4))
    assert tweedie.cdf(y, *field) == pytest.approx(middle, abs=2e-3)
    density = np.exp(tweedie.tilt(y, *field).log)
    assert density * y == pytest.approx((high - low) / 2e-4, rel=1e-3, abs=1e-7)


def test_a_huge_count_under_a_wide_field_pins_it():
    found = measurement("poisson").tilt(np.array([1e6]), np.zeros(1), np.array([9.0]))
    assert 9 * found.slope == pytest.approx(np.log(1e6), abs=1e-4)
    assert 9 - 81 * found.curvature == pytest.approx(1e-6, rel=1e-3)
    assert found.log == pytest.approx(stats.lognorm.logpdf(1e6, 3), abs=1e-4)


def test_parameters_are_checked():
    with pytest.raises(pmst.ValidityError, match=r"1 < tweedie_power < 2, got tweedie_power=2\.5"):
        measurement("tweedie").replace(tweedie_power=2.5).check()
