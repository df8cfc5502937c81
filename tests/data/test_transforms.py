import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from pmst.data import Observations
from pmst.data._transforms import get_transform

INVERSES = {None: lambda z: z, "log": np.exp, "log1p": np.expm1, "sqrt": lambda z: max(z, 0) ** 2}


@pytest.mark.parametrize("name", INVERSES)
def test_inverse_and_slope_agree_with_forward(name):
    transform, values = get_transform(name), np.array([0.01, 1, 250])
    assert transform.name == name
    assert_allclose(transform.inverse(transform.forward(values)), values)
    step = 1e-6 * values
    change = transform.forward(values + step) - transform.forward(values - step)
    assert_allclose(transform.slope(values), change / (2 * step), rtol=1e-7)


@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize(("mean", "sd"), [(3, 0.5), (0.2, 1), (1e-3, 0.7), (-1, 0.6), (-4, 0.5)])
def test_moments_match_quadrature(name, mean, sd):
    def expect(f):
        def integrand(u):
            return f(INVERSES[name](mean + sd * u)) * np.exp(-u * u / 2) / np.sqrt(2 * np.pi)

        return quad(integrand, -15, 15, points=[-mean / sd], epsabs=0, epsrel=1e-10)[0]

    first = expect(lambda v: v)
    expected = first, expect(lambda v: (v - first) ** 2)
    assert_allclose(get_transform(name).moments(mean, sd**2), expected, rtol=1e-8)


def test_moments_survive_tiny_and_zero_variances():
    mean, var = get_transform("sqrt").moments([1e4, 2, -2, 0, -50], [1e-12, 0, 0, 0, 1])
    assert_allclose(mean, [1e8, 4, 0, 0, 0])
    assert_allclose(var, [4e-4, 0, 0, 0, 0])
    assert_allclose(get_transform("log").moments(0, 1e-20), (1, 1e-20))


@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize("value", [-3, -1, -0.5, 0, 2])
def test_threshold_splits_z_as_the_value_splits_the_data(name, value):
    transform, z = get_transform(name), np.linspace(-8, 8, 100)
    assert ((z > transform.threshold(value)) == (transform.inverse(z) > value)).all()


def test_a_zero_under_sqrt_takes_the_mean_slope_up_to_half_the_smallest_value(table, read):
    table.loc[[0, 1], "v"] = [0, 0.5]
    obs = read(table, transform="sqrt", noise="sd")
    slope = (np.sqrt(0.25) - 0) / 0.25
    assert_allclose([obs.log_jacobian[0], obs.noise[0]], [np.log(slope), table.sd[0] * slope])
    assert Observations.read(obs.schema, table[:1]).log_jacobian == obs.log_jacobian[0]
