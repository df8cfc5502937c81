"""What must hold of every class."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pmst.cov as pc
from pmst._program import Program
from pmst.cov._lags import at_lags
from tests.cov.catalogue import (
    CASES,
    DISTINCT,
    FAMILY_NAMES,
    MARGINALS,
    build,
    lags_of,
    points,
    value,
)

every_case = pytest.mark.parametrize("name", DISTINCT)


@cache
def symbolic(name, d):
    """The case with every parameter a tensor, and those tensors."""
    inputs = []

    def p():
        inputs.append(pt.dscalar())
        return inputs[-1]

    return CASES[name][0](d, p)[0], inputs


def lattice(n_columns):
    """Close, regular points show up an invalid form best. The first is repeated."""
    axis = np.arange({1: 40, 2: 8, 3: 4, 4: 3}[n_columns]) * 0.4
    X = np.stack(np.meshgrid(*[axis] * n_columns), -1).reshape(-1, n_columns)
    return np.vstack([X[:1], X])


@cache
def matrix_program(name, d):
    cov, inputs = symbolic(name, d)
    return Program(inputs, [cov(lattice(cov.input_dim))]), len(inputs)


def test_the_catalogue_covers_every_public_class():
    def classes(cov):
        parts = getattr(cov, "_parts", None) or getattr(cov, "_factor_list", [])
        return {type(cov).__name__}.union(*map(classes, parts))

    covered = set().union(*(classes(build(name)[0]) for name in CASES))
    assert set(pc.__all__) - covered == {
        "Stationary",
        "Radial",
        "SpaceTime",
        "Interval",
        "safe_power",
    }


@pytest.mark.parametrize("name", CASES)
def test_matrix_equals_the_formula_in_numpy(name):
    for d in CASES[name][1]:
        cov, formula = build(name, d)
        X = points(cov.input_dim)
        assert_allclose(value(cov(X)), formula(lags_of(X)), rtol=1e-11, atol=1e-14)


@every_case
def test_diagonal_transpose_and_table_agree_with_the_matrix(name):
    cov, formula = build(name)
    X, Xs = points(cov.input_dim), points(cov.input_dim, n=4)
    assert_allclose(value(cov(X, diag=True)), np.diag(formula(lags_of(X))), strict=True)
    assert_allclose(value(cov(X, Xs)), value(cov(Xs, X)).T, rtol=1e-14)
    lags = X - X[0]
    columns = [*lags.T[:-1, :, None], lags.T[-1, None, :5]]
    expected = formula(np.stack(np.broadcast_arrays(*columns), -1))
    assert_allclose(value(at_lags(cov, columns)), expected, atol=1e-14)


@every_case
@settings(max_examples=15)
@given(data=st.data())
def test_no_negative_eigenvalue_anywhere_in_the_valid_region(name, data):
    program, n = matrix_program(name, data.draw(st.sampled_from(CASES[name][1])))
    unit = st.floats(0.02, 1) | st.just(1.0)
    (K,) = program(*data.draw(st.lists(unit, min_size=n, max_size=n)))
    eigenvalues = np.linalg.eigvalsh(K)
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


@every_case
def test_gradient_matches_differences_of_the_formula_with_coincident_points(name):
    case, dims = CASES[name]
    d = 2 if 2 in dims else dims[0]
    cov, inputs = symbolic(name, d)
    X, rng = points(cov.input_dim), np.random.default_rng(2)
    weights, at = rng.normal(size=(len(X), len(X))), rng.uniform(0.3, 0.9, len(inputs))

    def expected(theta):
        return np.sum(weights * case(d, iter(theta).__next__)[1](lags_of(X)))

    cost = pt.sum(weights * cov(X))
    got, *gradient = Program(inputs, [cost, *pt.grad(cost, inputs)])(*at)
    differences = [(expected(at + h) - expected(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    assert_allclose(got, expected(at), rtol=1e-11)
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", FAMILY_NAMES)
def test_sums_and_products_with_pymc_kernels(name):
    cov, formula = build(name)
    n, X = cov.input_dim, points(cov.input_dim)
    mixed = (
        2 * cov * pm.gp.cov.ExpQuad(n, 2.0) + pm.gp.cov.Linear(n, 0.0) + pm.gp.cov.WhiteNoise(0.5)
    )
    gaussian = np.exp(-np.sum(lags_of(X) ** 2, -1) / 8)
    expected = 2 * formula(lags_of(X)) * gaussian + X @ X.T + 0.25 * np.eye(len(X))
    assert_allclose(value(mixed(X)), expected)
    assert_allclose(value(mixed(X, diag=True)), np.diag(expected))


@pytest.mark.parametrize("name", MARGINALS)
def test_a_radial_kernels_profile_is_its_formula(name):
    kind, _, parameters, formula = MARGINALS[name]
    r, values = np.array([0, 0.3, 0.9, 2.5]), parameters(lambda: 0.6)
    profile = kind(1, 1.0, *values).profile(pt.as_tensor(r))
    np.testing.assert_allclose(value(profile), formula(r, *values), atol=1e-12)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (pc.CressieHuang(3, 2, 3), lambda h, u: (1 + u**2) / ((1 + u**2) ** 2 + h**2) ** 1.5),
        (pc.GammaMixture(3, 2, 3, 1.5, 0.5, 2), lambda h, u: (1 + h**1.5 + u**0.5) ** -2),
        (
            pc.HalfNormalMixture(3, 2, 3, 1, 1, 4, 12),
            lambda h, u: np.exp(-2 * np.sqrt((1 + h + u) * (h / 2 + u / 4))) / np.sqrt(1 + h + u),
        ),
    ],
)
def test_a_space_time_kernels_profile_is_its_formula(kernel, formula):
    h, u = np.array([0, 0.3, 2.0]), np.array([[0], [1.7]])
    profile = kernel.profile(pt.as_tensor(h), pt.as_tensor(u))
    np.testing.assert_allclose(value(profile), formula(h, u))
