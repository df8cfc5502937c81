import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pmst.sampling._gradients import differentiable, jacobian
from pmst.sampling._tape import Tape

X = pt.tensor("x", dtype="float64", shape=(3,))
M = np.array([[1.0, 0, -2], [0.5, 3, 0]])
# Each is written once, for PyTensor and for NumPy.
FORMULAS = {
    "arithmetic": lambda m, x: -x * x[0] / (3 + x**2) - (x + 4) ** x[1] + 1 / (x - 5),
    "exponentials": lambda m, x: m.exp(x) + m.log(x + 3) * m.log1p(m.square(x)) + m.sqrt(x + 3),
    "waves": lambda m, x: m.sin(x) * m.cos(x[::-1]) + m.tanh(x) + m.arcsinh(5 * x),
    "corners": lambda m, x: (
        m.maximum(x, 0.31) * m.minimum(x, -0.23) + abs(x - 0.11) + m.clip(x, -0.7, 0.9)
    ),
    "branches": lambda m, x: m.where((x > 0.13) & (x <= 1.1) | (x < -1.3), m.sqrt(x**2 - 0.01), x),
    "moves": lambda m, x: m.concatenate([x[[2, 0]], m.stack([x[1], x.sum()]), np.ones(1)]),
    "matrices": lambda m, x: m.dot(M, x[:, None] * x).prod(axis=0) + m.dot(M, x[:, None]).max(),
}
TAPES = {name: Tape(X, formula(pt, X)) for name, formula in FORMULAS.items()}


def differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-7 for h in 1e-7 * np.eye(3)]).T


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", FORMULAS)
@given(seed=st.integers(0, 10**6))
def test_values_equal_numpy_and_gradients_equal_differences(name, seed):
    x = np.random.default_rng(seed).uniform(-2, 2, 3)
    values, slopes = jacobian(TAPES[name], x)
    np.testing.assert_allclose(values, FORMULAS[name](np, x), rtol=1e-6)
    expected = differences(lambda x: FORMULAS[name](np, x), x)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-5)


def test_the_logistic_functions_hold_far_out():
    x = np.array([-800.0, 0.3, 800])
    values, slopes = jacobian(Tape(X, pt.softplus(X) + pt.sigmoid(X) + pt.erf(X)), x)
    np.testing.assert_allclose(values, np.logaddexp(x, 0) + special.expit(x) + special.erf(x))
    p = special.expit(x)
    expected = p + p * (1 - p) + 2 / np.sqrt(np.pi) * np.exp(-(x**2))
    np.testing.assert_allclose(slopes.diagonal(), expected)


def test_what_a_tape_does_not_know_goes_through_pytensor():
    x = np.array([0.5, 1.5, 2.5])
    function = differentiable(X, pt.gammaln(X))
    assert not isinstance(function, Tape)
    values, slopes = jacobian(function, x)
    np.testing.assert_allclose([values, slopes.diagonal()], [special.gammaln(x), special.psi(x)])
