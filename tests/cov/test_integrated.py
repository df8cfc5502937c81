"""The closed forms against quadrature of De Iaco's integrals, and his Milan model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pmst.cov as pc
from tests.cov.catalogue import value

H, U = np.array([0, 0.7, 0, 0.4, 2.5]), np.array([0, 0, 0.9, 1.3, 0.2])
K = (1.5, 0.4, 0.7)
RS, RT = (H / 1.2) ** 1.3, (U / 0.8) ** 1.7


def check(cov, space, time, density):
    """Compare the family, and its product-sum, with the mixture over a in (0, ∞)."""
    X = np.zeros((len(H), cov.input_dim))
    X[:, 0], X[:, -1] = H, U
    for family, (k1, k2, k3) in [(cov, (1, 0, 0)), (pc.IntegratedProductSum(cov, *K), K)]:

        def integrand(a, k1=k1, k2=k2, k3=k3):
            return (k1 * space(a) * time(a) + k2 * space(a) + k3 * time(a)) * density(a)

        expected = integrate.quad_vec(integrand, 0, np.inf, epsrel=1e-10)[0]
        assert_allclose(value(family(X, X[:1]))[:, 0], expected, rtol=1e-8)


def test_gamma_mixture_is_equations_15_and_16():
    cov = pc.GammaMixture(3, 1.2, 0.8, 1.3, 1.7, 3.0)
    check(cov, lambda a: np.exp(-a * RS), lambda a: np.exp(-a * RT), stats.gamma(3).pdf)


def test_gamma_mixture_is_equations_17_and_18():
    cov, n = pc.GammaMixture(3, 1.2, 0.8, 1.3, 1.7, 1.5), 2
    check(
        cov,
        lambda a: np.exp(-a * a * RS),
        lambda a: np.exp(-a * a * RT),
        lambda a: 2 * a**n * np.exp(-a * a) / special.gamma((n + 1) / 2),
    )


@pytest.mark.parametrize(
    ("d", "wave"), [(1, np.cos), (2, special.j0), (3, lambda x: np.sinc(x / np.pi))]
)
def test_cressie_huang_is_a_mixture_of_isotropic_waves(d, wave):
    cov = pc.CressieHuang(d + 1, 1.2, 0.8, 1.7)
    check(cov, lambda a: wave(a * H / 1.2), lambda a: np.exp(-a * RT), stats.gamma(d).pdf)


def half_normal(a):
    return 2 / np.sqrt(np.pi) * np.exp(-a * a)


def test_gneiting_with_a_gaussian_space_is_equations_21_and_22():
    cov = pc.Gneiting(pc.PoweredExponential(1, 1.2, 2), pc.Cauchy(1, 0.8, 1.7, 0.5), beta=1)
    check(cov, lambda a: np.cos(2 * a * H / 1.2), lambda a: np.exp(-a * a * RT), half_normal)


def test_half_normal_mixture_is_equations_23_and_24():
    cov = pc.HalfNormalMixture(3, 1.2, 0.8, 1.3, 1.7, 4.0, 6.0)
    check(
        cov,
        lambda a: np.exp(-a * a * RS - H / 4 / a**2),
        lambda a: np.exp(-a * a * RT - U / 6 / a**2),
        half_normal,
    )


def test_mixture_on_laguerre_nodes_reaches_the_closed_form():
    def build(a):
        return pc.Separable(pc.PoweredExponential(2, 2 / a, 1), pc.PoweredExponential(1, 3 / a, 1))

    cov = pc.Mixture(build, *special.roots_laguerre(25))
    assert_allclose(value(cov.variogram(H, U)), 1 - 1 / (1 + H / 2 + U / 3), atol=1e-10)


def test_milan_model():
    def F(h, u):
        return (2.7 / (2.7 + h / 4414 + u / 8.22)) ** 3

    joint = pc.GammaMixture(3, 2.7 * 4414, 2.7 * 8.22, power_space=1, power_time=1, shape=3)
    cov = pc.IntegratedProductSum(joint, k1=180, k2=220, k3=70)
    h, u = np.linspace(0, 30_000, 7)[:, None], np.arange(0, 100, 12)
    expected = 470 - 220 * F(h, 0) - 70 * F(0, u) - 180 * F(h, u)
    assert_allclose(value(cov.variogram(h, u)), expected, atol=1e-10)
