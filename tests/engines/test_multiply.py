"""Products with a covariance matrix that is never formed."""

import numpy as np
import pytest
from scipy import sparse

from pmst.engines import _multiply
from tests import brute


def formula(space, u):
    h, psi = brute.norm(space), 1 + abs(u / 2) ** 1.5
    return np.exp(-h / 100 / psi**0.4) / psi + 0.1 * (h == 0) * (1 + 1 / (1 + abs(u) / 20))


@pytest.mark.parametrize("scattered", [False, True])
def test_the_product_is_that_of_the_dense_matrix(scattered, monkeypatch):
    calls, by_products = [], _multiply._by_products
    monkeypatch.setattr(_multiply, "_by_products", lambda *a: calls.append(1) or by_products(*a))
    X, rng, kernel = brute.network(8, 150, 0.1, 0), np.random.default_rng(0), brute.Kernel(formula)
    X = X + scattered * rng.normal(size=X.shape)
    others = np.vstack([X[::2], X[::3] + np.array([5, 5, 0.5])])
    weights = sparse.random_array((len(others), 3), density=0.3, rng=rng, format="csr")
    found = _multiply.covariance_times(kernel, X, others, weights)
    np.testing.assert_allclose(found, kernel.between(X, others) @ weights, rtol=1e-5)
    assert bool(calls) != scattered
