import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.gp import cov as pmcov

import pmst.cov as pc
from pmst import ValidityError
from pmst._program import Program
from pmst.cov._lags import at_lags
from pmst.cov._validity import conditions
from tests.cov.catalogue import lags_of, norm, value

SPACE, TIME = pc.PoweredExponential(2, 1, 1), pc.Cauchy(1, 1, 1)
SPACE3, GAUSSIAN = pc.PoweredExponential(3, 1, 1), pmcov.ExpQuad(2, 1.0)


def smallest_eigenvalue(formula, step_space, step_time, n_time=7):
    axes = [np.arange(9) * step_space] * 2 + [np.arange(n_time) * step_time]
    lag = lags_of(np.stack(np.meshgrid(*axes), -1).reshape(-1, 3))
    eigenvalues = np.linalg.eigvalsh(formula(norm(lag[..., :2]), abs(lag[..., 2])))
    return eigenvalues[0] / eigenvalues[-1]


def carroll(h, u):
    return np.exp(-0.1608 * u - 0.0051 * u**2 - (1.8354 - 0.2942 * u + 0.0205 * u**2) * h)


def plane_waves(a):
    return pc.Separable(pmcov.Cosine(2, 1 / a), TIME)


# The form in NumPy, a lattice in the plane that shows its fault, and the way to write it in pmst.
INVALID = {
    "de_iaco_19": (
        lambda h, u: (1 + u) / ((1 + u) ** 2 + h**2),
        (0.8, 0.5),
        lambda: pc.Mixture(plane_waves, [1, 2], [1, 1]),
    ),
    "de_iaco_21": (
        lambda h, u: (1 + u**2) ** -0.5 * np.exp(-(h**2) / (1 + u**2)),
        (0.8, 0.5),
        lambda: pc.Gneiting(GAUSSIAN, pc.Cauchy(1, 1, 2, 0.5), beta=1),
    ),
    "myers_23": (
        lambda h, u: 1 - (1 - np.exp(-h)) * (1 - np.exp(-u)),
        (1, 1),
        lambda: pc.ProductSum(SPACE, TIME, k1=-1, k2=1, k3=1),
    ),
    "slow_decay": (
        lambda h, u: (1 + u**2) ** -0.2 * np.exp(-h / (1 + u**2) ** 0.5),
        (1, 1),
        lambda: pc.Gneiting(SPACE, pc.Cauchy(1, 1, 2, 0.2), beta=1),
    ),
    "triangular_plane": (
        lambda h, u: np.maximum(1 - h, 0),
        (0.71, 1, 1),
        lambda: pc.Triangular(2, 1),
    ),
    "cosine_plane": (lambda h, u: np.cos(h), (1, 1, 1), lambda: pc.DampedCosine(2, 1e6, 1)),
    "cressie_huang_5": (
        lambda h, u: np.exp(-(u**2) - h**2 - 5 * u**2 * h**2),
        (0.5, 0.3),
        lambda: pc.Gneiting(GAUSSIAN, pc.Cauchy(1, 1, 2), beta=-1),
    ),
    "cressie_huang_6": (
        lambda h, u: np.exp(-u - h**2 - 5 * u * h**2),
        (0.5, 0.3),
        lambda: pc.Gneiting(GAUSSIAN, pc.PoweredExponential(1, 1, 1), beta=1),
    ),
    "carroll": (
        carroll,
        (1, 2, 10),
        lambda: pc.Gneiting(SPACE, pmcov.Matern12(1, 6.2) * pmcov.ExpQuad(1, 9.9), beta=1),
    ),
}


@pytest.mark.parametrize("name", INVALID)
def test_invalid_forms_have_a_negative_eigenvalue_and_are_refused(name):
    formula, grid, attempt = INVALID[name]
    assert smallest_eigenvalue(formula, *grid) < -1e-4
    with pytest.raises(ValidityError):
        attempt()


def test_a_plain_sum_of_space_and_time_is_singular_and_refused():
    assert abs(smallest_eigenvalue(lambda h, u: np.exp(-h) + np.exp(-u), 1, 1)) < 1e-14
    with pytest.raises(ValidityError, match="k1 > 0"):
        pc.ProductSum(SPACE, TIME, 0, 1, 1)
    with pytest.raises(ValidityError, match="semi-definite"):
        pc.PowerMixture(SPACE, TIME, [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: pc.Cauchy(1, 1, 2.5), r"Cauchy needs 0 < power <= 2, got power=2.5. Lower power"),
        (lambda: pc.Cauchy(2, [1, 0], 1), r"ls > 0, got ls=\[1, 0\]. Raise ls"),
        (lambda: pc.Cauchy(1, pt.constant(-1.0), 1), "ls > 0"),
        (lambda: pc.Matern(1, 1, np.nan), "finite value"),
        (lambda: pc.Logarithmic(1, 1, 1, 1), "base > 1"),
        (lambda: pc.Rational(1, 1, 1, 1.1), "floor <= 1"),
        (lambda: pc.Spherical(4, 1), "at most 3 dimensions"),
        (lambda: pc.Sinc(4, 1), "at most 3 dimensions"),
        (lambda: pc.Circular(3, 1), "at most 2 dimensions"),
        (lambda: pc.Gneiting(SPACE3, TIME, 1), r"beta \* d / 2 = 1.5 in 3 dimensions, got decay=1"),
        (lambda: pc.Gneiting(SPACE3, pc.Rational(1, 1, 1, 0.5), 0.7), "decay >= beta"),
        (lambda: pc.Gneiting(SPACE, TIME**0.5, 1), "decay >= beta"),
        (lambda: pc.Gneiting(SPACE, TIME, 1, nugget=1.1), "nugget <= 1"),
        (lambda: pc.Gneiting(pc.Spherical(2, 1), TIME, 1), "monotone space, got Spherical"),
        (lambda: pc.Gneiting(SPACE + pc.Sinc(2, 1), TIME, 1), "got Sinc"),
        (lambda: pc.Gneiting(pc.Anisotropic(pc.Sinc(2, 1), 1, 1), TIME, 1), "got Sinc"),
        (lambda: pc.Gneiting(pmcov.Periodic(2, 1, ls=1), TIME, 1), "got Periodic"),
        (lambda: pc.Gneiting(SPACE, TIME, 1, dilate="time"), "Rational as its space"),
        (lambda: pc.Gneiting(pmcov.Matern32(2, -1.0), TIME, 1), "Matern32 needs a finite ls"),
        (lambda: pc.Metric(pc.Triangular(1, 1), 1), "at least 2 columns"),
        (lambda: pc.Metric(pmcov.Cosine(3, 1), 1), "at most 1 dimension"),
        (lambda: pc.Metric(pmcov.Linear(3, 0), 1), "stationary joint"),
        (lambda: pc.SumMetric(SPACE, TIME, pc.Circular(2, 1), 1), "input_dim=3"),
        (lambda: pc.Anisotropic(pc.Triangular(1, 1), 1, 1), "transforms 2 columns"),
        (lambda: pc.Anisotropic(SPACE, matrix=[[1, 2], [2, 4]]), "singular"),
        (lambda: pc.Lagrangian(SPACE, [[1, 0], [0, 1]], [2, -1]), "weights >= 0"),
        (lambda: pc.Lagrangian(SPACE, [1, 0], [0]), "sum of weights > 0"),
        (lambda: pc.ProductSum.from_sills(SPACE, TIME, 2, 4, 0.3), r"k <= .* = 0.25, got k=0.3"),
        (lambda: -1 * SPACE, "factor >= 0"),
        (lambda: SPACE + -0.5, "c >= 0"),
        (lambda: pc.Separable(-1 * GAUSSIAN, TIME), "factor >= 0"),
        (lambda: pc.Spherical(2, 1) ** 0.5, "whole powers"),
    ],
)
def test_numbers_outside_the_valid_region_raise(attempt, message):
    with pytest.raises(ValidityError, match=message):
        attempt()


def test_bounds_hold_with_equality_whatever_the_rounding():
    assert 0.1 * 3 / 2 > 0.15
    assert conditions(pc.Gneiting(SPACE3, pc.Cauchy(1, 1, 1, 0.15), beta=0.1)) == []
    assert pc.ProductSum.from_sills(SPACE, TIME, 0.3, 0.1, k=1 / 0.3 + 1e-15).k3 == 0


def test_dimension_counts_active_columns_only():
    space = pc.PoweredExponential(3, 1, 1, active_dims=[0, 2])
    assert pc.Gneiting(space, TIME, beta=1).input_dim == 4
    assert pc.Triangular(3, 1, active_dims=[1]).n_dims == 1


def test_a_condition_names_the_class_the_parameter_the_variable_and_the_cure():
    with pm.Model():
        cov = pmcov.Linear(1, 0) + 2 * pc.Cauchy(1, 1, pm.Normal("roughness"))
    (condition,) = conditions(cov)
    holds = Program(list(condition.values), [condition.holds])
    assert holds(2.0)[0] and not holds(2.1)[0] and not holds(np.nan)[0]
    assert condition.message(3.0) == (
        "Cauchy needs 0 < power <= 2, got power=3. Lower power. "
        "Give 'roughness' a prior, or an initval, inside the valid region."
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda a: a * SPACE3,
        lambda a: pc.Nugget(3) + a,
        lambda a: 0 * pc.Spherical(3, a),
        lambda a: pmcov.ExpQuad(3, a) + SPACE3,
        lambda a: SPACE3**a,
        lambda a: pc.Matern(3, 1, a),
        lambda a: pc.Gneiting(SPACE, pc.Cauchy(1, 1, 1, a + 0.75), beta=1),
        lambda a: pc.ProductSum(SPACE, TIME, 1, a, 0),
        lambda a: pc.ProductSum.from_sills(SPACE, TIME, 1, 1, 1 - a),
        lambda a: pc.Metric(pc.Nugget(3), a),
        lambda a: pc.Lagrangian(SPACE, [[1, 0], [0, 1]], [1, a]),
    ],
)
def test_a_symbolic_parameter_outside_makes_the_whole_table_nan(build):
    a = pt.dscalar()
    table = Program([a], [at_lags(build(a), [np.array([0.0, 1.0, 9.0])] * 3)])
    assert np.isfinite(table(0.5)[0]).all()
    assert np.isnan(table(-0.5)[0]).all()


def test_a_matrix_factor_may_have_negative_entries():
    B = np.array([[1, -0.5], [-0.5, 1]])
    assert value((B * TIME)(np.array([[0.0], [1.0]])))[0, 1] == -0.25
