import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pmst import DataError, FitWarning, ValidityError, cov
from pmst.classical import krige

Exp = pm.gp.cov.Matern12
GSTAT = {
    "separable": lambda: (
        124 * cov.Separable(0.86 * Exp(2, 558) + 0.14 * cov.Nugget(2), cov.Spherical(1, 5.6))
    ),
    "product_sum": lambda: cov.ProductSum(
        6.8 * Exp(2, 542) + 1.2 * cov.Nugget(2), 8.7 * cov.Spherical(1, 5.5), 1.61, 1, 1
    ),
    "metric": lambda: cov.Metric(
        123.4 * cov.Matern(3, 453 * np.sqrt(1.2), nu=0.6) + 17.4 * cov.Nugget(3), speed=189
    ),
    "sum_metric": lambda: cov.SumMetric(
        16.4 * cov.Spherical(2, 67),
        9.3 * Exp(1, 0.9),
        91.5 * cov.Spherical(3, 999) + 7.3 * cov.Nugget(3),
        speed=185,
    ),
}

rng = np.random.default_rng(0)
X, XNEW, Y = rng.uniform(0, 3, (40, 3)), rng.uniform(0, 3, (7, 3)), rng.normal(5, 1, 40)
SIGMA = rng.uniform(0.1, 0.3, 40)


def textbook(X, y, Xnew, F, Fnew, sigma):
    """Kriging with 2 exp(-distance), by Lagrange multipliers."""
    K = 2 * np.exp(-cdist(X, X)) + np.eye(len(X)) * sigma**2
    right = np.vstack([2 * np.exp(-cdist(X, Xnew)), Fnew.T])
    solved = np.linalg.solve(np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]]), right)
    return y @ solved[: len(X)], np.sqrt(2 - (solved * right).sum(axis=0))


@pytest.mark.parametrize("model", GSTAT)
def test_pm10_matches_gstat(shared, pm10, model):
    def points(table):
        return np.c_[table.x, table.y, table.date.dt.day]

    expected = pd.read_csv(shared / "reference/gstat_kriging.csv", parse_dates=["date"])
    expected, known = expected[expected.model == model], pm10[pm10.date <= "2005-01-10"]
    found = krige(GSTAT[model](), points(known), known.pm10, points(expected))
    assert_allclose(found["mean"], expected["mean"], rtol=0, atol=1e-6)
    assert_allclose(found["sd"] ** 2, expected["variance"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [((2, 2, 2), [0.0516, 0.0585, 0.0040, 0.0095]), ((3, 3, 1), [0.0586, 0.0715, 0.0075, 0.0122])],
    ids="DE",
)
@pytest.mark.slow
def test_myers_experiments_come_out_to_four_digits(steps, expected):
    index = np.indices((13, 13, 49)).reshape(3, -1).T
    grid, known = index * [0.1, 0.1, 0.025], (index % steps == 0).all(axis=1)
    truth = (1 + np.sqrt(grid[:, 2])) / (grid[:, 0] ** 2 + grid[:, 1] ** 2 + 1)
    found = krige(Exp(3, 1), grid[known], truth[known], grid[~known])["mean"].values
    error = abs(found - truth[~known])
    relative = error / truth[~known]
    figures = [error.max(), relative.max(), relative.mean(), relative.std()]
    assert np.round(figures, 4).tolist() == expected


@pytest.mark.parametrize("neighbors", [None, 40])
@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"mean": 4.0}, lambda x: x[:, :0]),
        ({}, lambda x: x[:, :1] ** 0),
        ({"degree": 1}, lambda x: np.c_[np.ones(len(x)), x]),
        ({"drift": True}, lambda x: np.c_[np.ones(len(x)), np.sin(x[:, 0])]),
    ],
    ids=["simple", "ordinary", "universal", "external drift"],
)
def test_every_kind_matches_the_textbook_system(options, terms, neighbors):
    # The neighbourhood is the 40 rows that are not far away.
    far = X[: 5 if neighbors else 0] + 500
    known, y, sigma = (
        np.r_[far, X],
        np.r_[np.full(len(far), 99), Y],
        np.r_[SIGMA[: len(far)], SIGMA],
    )
    if "drift" in options:
        options = {
            "covariates": 1e6 + np.sin(known[:, 0]),
            "new_covariates": 1e6 + np.sin(XNEW[:, 0]),
        }
    found = krige(2 * Exp(3, 1), known, y, XNEW, sigma=sigma, neighbors=neighbors, **options)
    offset = options.get("mean", 0)
    mean, sd = textbook(X, Y - offset, XNEW, terms(X), terms(XNEW), SIGMA)
    assert_allclose(found["mean"], mean + offset, atol=1e-8)
    assert_allclose(found["sd"], sd, atol=1e-8)


@pytest.mark.parametrize("neighbors", [None, 1, 10])
def test_without_noise_kriging_honours_the_data(neighbors):
    found = krige(Exp(3, 1), X, Y, X[:5], neighbors=neighbors)
    assert_allclose(found["mean"], Y[:5])
    assert_allclose(found["sd"], 0, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    plain = krige(Exp(3, 1), X, Y, XNEW, degree=2)
    found = krige(unit**2 * Exp(3, 1e3), X * 1e3 + 5e6, Y * unit, XNEW * 1e3 + 5e6, degree=2)
    assert_allclose(found.to_dataarray() / unit, plain.to_dataarray(), rtol=1e-8)


def test_a_kernel_that_is_not_stationary_works_from_all_rows():
    kernel = 2 * Exp(3, 1) + pm.gp.cov.WhiteNoise(0.5)
    mean = textbook(X, Y, XNEW, np.ones((40, 1)), np.ones((7, 1)), 0.5)[0]
    assert_allclose(krige(kernel, X, Y, XNEW)["mean"], mean, atol=1e-5)
    with pytest.raises(DataError, match="stationary"):
        krige(kernel, X, Y, XNEW, neighbors=5)


def test_a_trend_that_a_neighbourhood_cannot_determine_is_reported():
    with pytest.warns(FitWarning, match="7 of 7"):
        options = {"covariates": np.r_[np.zeros(40), 1], "new_covariates": np.ones(7)}
        krige(Exp(3, 1), np.r_[X, [[99, 99, 99]]], np.r_[Y, 0], XNEW, neighbors=9, **options)


def test_random_or_invalid_parameters_are_refused():
    with pm.Model(), pytest.raises(DataError, match="random parameters"):
        krige(Exp(3, pm.LogNormal("ls")), X, Y, XNEW)
    with pytest.raises(ValidityError, match="ls"):
        krige(Exp(3, -1), X, Y, XNEW)


TWINS = r"singular: row 0 \(counted from 0\) and row 1 \(counted from 0\) share"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[1:]}, "one a row"),
        ({"y": np.r_[np.nan, Y[1:]]}, "missing"),
        ({"Xnew": XNEW[:, :2]}, "Xnew has 2"),
        ({"cov": Exp(2, 1)}, "takes 2 columns"),
        ({"cov": "gneiting"}, "Expected a covariance"),
        ({"X": X[[0, *range(39)]]}, TWINS),
        ({"X": X[[0] * 40], "neighbors": 5}, TWINS),
        ({"mean": 0, "degree": 1}, "Simple kriging"),
        ({"covariates": Y}, "both"),
        ({"covariates": X[:, 0], "new_covariates": XNEW[:, 0], "degree": 1}, "collinear"),
        ({"degree": 1, "neighbors": 3}, "at least 4"),
        ({"sigma": -1}, "negative"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        krige(**{"cov": Exp(3, 1), "X": X, "y": Y, "Xnew": XNEW, **options})
