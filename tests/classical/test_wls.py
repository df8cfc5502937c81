from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist

from pmst import DataError, FitWarning, ValidityError, cov
from pmst.classical import fit_wls, krige, variogram
from pmst.datasets import simulate_wind

WHERE = {"space": ["x", "y"], "time": "date"}
Exp = pm.gp.cov.Matern12


def product_sum():
    k = [pm.LogNormal(name, 3, 1) for name in ("k1", "k2", "k3")]
    return cov.ProductSum(Exp(2, pm.LogNormal("a", 5, 1)), Exp(1, pm.LogNormal("b", 1, 1)), *k)


def product_sum_gamma(h, u, k1, k2, k3, a, b, sigma):
    space, time = np.exp(-h / a), np.exp(-u / b)
    return sigma**2 + k1 * (1 - space * time) + k2 * (1 - space) + k3 * (1 - time)


def eq_21():
    space = Exp(2, pm.LogNormal("ls_space", 6, 1))
    time = cov.Cauchy(1, pm.LogNormal("ls_time"), pm.Uniform("power", 0, 2))
    family = cov.Gneiting(space, time, pm.Uniform("beta"), pm.Beta("nugget", 1, 9))
    return pm.LogNormal("variance") * family


def cressie(cells, gamma):
    return (cells.pairs * (cells.gamma / gamma - 1) ** 2).sum()


@pytest.fixture(scope="module")
def gstat_cells(shared):
    return pd.read_csv(shared / "reference/gstat_variogram.csv")


@pytest.fixture(scope="module")
def pm10_sample(pm10):
    return variogram(pm10, "pm10", **WHERE, distance_bins=range(0, 301, 20), time_lags=range(7))


@pytest.fixture(scope="module")
def wind():
    return simulate_wind(8, 25).assign(root=lambda table: np.sqrt(table.speed))


@pytest.fixture(scope="module")
def sample(wind):
    return variogram(wind, "root", **WHERE)


@pytest.fixture(scope="module")
def fitted(sample):
    return fit_wls(sample, fixed={"sigma": 0.1})


def test_cressies_weights_reach_the_optimum_of_gstats_table(pm10_sample, gstat_cells):
    h, u = gstat_cells.mean_distance, gstat_cells.time_lag
    best = optimize.minimize(
        lambda x: np.log(cressie(gstat_cells, product_sum_gamma(h, u, *np.exp(x)))),
        np.log([30, 30, 30, 200, 2, 3]),
        # k2 heads for 0 here, and stops at the edge of the documented range.
        bounds=[(3 - 8, None)] * 3 + [(None, None)] * 3,
    )
    found = fit_wls(pm10_sample, product_sum)
    assert found.loss == pytest.approx(np.exp(best.fun), rel=1e-5)
    assert_allclose(found.variogram(h, u), product_sum_gamma(h, u, *np.exp(best.x)), rtol=1e-3)


def test_de_iaco_fits_the_marginals_and_then_k1(pm10_sample, gstat_cells):
    h, u = gstat_cells.mean_distance, gstat_cells.time_lag
    edge = (h == 0) | (u == 0)

    def gamma(k1, sill_space, sill_time, a, b):
        return product_sum_gamma(h, u, k1, sill_space - k1, sill_time - k1, a, b, 3)

    first = optimize.minimize(
        lambda x: cressie(gstat_cells[edge], gamma(0, *np.exp(x))[edge]), np.log([60, 90, 200, 2])
    )
    marginals = np.exp(first.x)
    k1 = optimize.minimize_scalar(
        lambda k1: cressie(gstat_cells, gamma(k1, *marginals)), bounds=(0, min(marginals[:2]))
    ).x
    p = fit_wls(pm10_sample, product_sum, marginals_first=True, fixed={"sigma": 3}).parameters
    assert_allclose([p.k1, p.k1 + p.k2, p.k1 + p.k3, p.a, p.b], [k1, *marginals], rtol=1e-3)


def test_gneitings_eq_22_on_the_irish_data(irish):
    wide = irish.pivot(index="date", columns="station", values="velocity").to_numpy()
    places = irish.groupby("station")[["x", "y"]].first()
    h, lags = cdist(places, places), np.arange(1, 4)
    observed = np.array([np.corrcoef(wide[:-u].T, wide[u:].T)[:11, 11:] for u in lags])
    psi = 1 + 0.901 * lags[:, None, None] ** 1.544

    def eq_22(beta):
        model = np.where(h == 0, 1, 0.968 * np.exp(-0.00134 * h / psi ** (beta / 2))) / psi
        return (((observed - model) / (1 - model)) ** 2).sum()

    paper = {"ls_space": 1 / 0.00134, "ls_time": 0.901 ** (-1 / 1.544), "power": 1.544}
    sample = variogram(irish, "velocity", **WHERE, time_lags=lags)
    found = fit_wls(sample, eq_21, weights="gneiting", fixed={**paper, "nugget": 0.032, "sigma": 0})
    best = optimize.minimize_scalar(eq_22, bounds=(0, 1))
    assert found.parameters.beta == pytest.approx(best.x, abs=1e-3)
    assert found.loss == pytest.approx(best.fun)
    assert found.parameters.variance == pytest.approx(wide.var())


def simulated(kernel):
    """The variogram of 200 independent stretches of 20 days, on a 4 by 4 grid of step 1e4."""
    X = np.indices((4, 4, 20)).reshape(3, -1).T.astype(float)
    z = np.linalg.cholesky(kernel(X)) @ np.random.default_rng(0).normal(size=(len(X), 200))
    rows = np.vstack([X * [1e4, 1e4, 1] + np.array([0, 0, 30 * k]) for k in range(200)])
    table = pd.DataFrame(rows, columns=["x", "y", "date"]).assign(z=z.T.ravel())
    return variogram(table, "z", **WHERE, time_lags=range(3))


def test_anisotropy_is_recovered():
    def kernel(X):
        # The range is 3 steps along the diagonal, and half of that across.
        turned = X @ np.array([[1, -2, 0], [1, 2, 0], [0, 0, 3]]) / (3 * np.sqrt(2))
        return np.exp(-cdist(turned, turned))

    found = fit_wls(simulated(kernel), "metric", anisotropic=True, fixed={"nugget": 0})
    assert_allclose(found.parameters[["angle", "ratio"]], [np.pi / 4, 0.5], atol=0.05)
    along, across = (found.variogram(2e4, 0, direction=[1, side]) for side in (1, -1))
    assert_allclose([along, across], 1 - np.exp([-2 / 3, -4 / 3]), rtol=0.1)


@pytest.mark.parametrize("weights", ["cressie", "gneiting"])
def test_a_velocity_is_recovered_with_its_sign(weights):
    def kernel(X):
        moved = X[:, :2] - X[:, 2:] * [0.6, -0.3]
        return np.exp(-cdist(moved, moved) / 2 - cdist(X[:, 2:], X[:, 2:]) / 2)

    def family():
        field = cov.Separable(Exp(2, pm.LogNormal("a", 10, 1)), Exp(1, pm.LogNormal("b")))
        return pm.LogNormal("variance") * cov.Lagrangian(field, pm.Normal("v", 0, 1e4, shape=2))

    found = fit_wls(simulated(kernel), family, weights=weights)
    assert_allclose(found.parameters[["v[0]", "v[1]"]], [6e3, -3e3], atol=1e3)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("sum_metric", {"fixed": {"power": 1, "power_space": 1, "power_time": 1, "nugget": 0}}),
        ("cressie_huang", {}),
        (eq_21, {"fixed": {"beta": 0.5, "sigma": 0.1}}),
    ],
)
def test_the_result_holds_the_covariance_that_was_fitted(sample, family, options):
    # In the sum-metric fit, a sill and its range grow together without end.
    with pytest.warns(FitWarning, match="'k2'") if family == "sum_metric" else nullcontext():
        found = fit_wls(sample, family, **options)
    cells = sample.dataset.to_dataframe().dropna()
    loss = cressie(cells, found.variogram(cells.mean_distance, cells.mean_time_lag))
    assert loss < 0.5 * cressie(cells, cells.gamma.mean())
    assert found.loss == pytest.approx(loss)


def test_predictions_and_cross_validation_are_ordinary_kriging(wind, fitted):
    X = np.c_[wind.x, wind.y, wind.date.dt.day]
    out = (wind.station == "S01").to_numpy()
    expected = krige(fitted.cov, X[~out], wind.root[~out], X[out], sigma=0.1)
    found = fitted.cross_validate("station").predictions[out]
    # The mean has a wide prior there, and a flat one here.
    assert_allclose(found["mean"], expected["mean"], atol=1e-3)
    assert_allclose(found["sd"], np.hypot(expected["sd"], 0.1), atol=1e-3)
    expected = krige(fitted.cov, X, wind.root, X[:5] + np.array([7, 0, 0]), sigma=0.1)
    found = fitted.predict(wind[:5].assign(x=lambda table: table.x + 7), noise=False)
    assert_allclose(found[["mean", "sd"]].to_dataarray(), expected.to_dataarray(), atol=1e-3)
    later = wind[:8].assign(date=pd.Timestamp("2024-01-26"))
    forecast = fitted.validate(later, horizon=1).predictions["mean"]
    assert_allclose(forecast, fitted.predict(later)["mean"])
    assert "mean" in fitted.predict(fitted.grid(200, ["2024-01-05"]))


def test_units_do_not_change_the_fit(wind, fitted):
    metres = wind.assign(x=wind.x * 1e3, y=wind.y * 1e3, root=wind.root * 1e-4)
    found = fit_wls(variogram(metres, "root", **WHERE), fixed={"sigma": 1e-5})
    assert found.variogram(5e4, 1) * 1e8 == pytest.approx(fitted.variogram(50, 1), rel=1e-3)


def test_a_parameter_that_the_search_cannot_reach_is_warned_of(sample):
    def family():
        ls = pm.LogNormal("ls", np.log([200, 200, 2]), 1)
        return pm.LogNormal("variance", np.log(1e-5), 1) * Exp(3, ls)

    with pytest.warns(FitWarning, match="edge of its search in .*'variance'"):
        fit_wls(sample, family, fixed={"sigma": 0})


def test_a_covariance_of_numbers_is_only_scored(sample):
    found = fit_wls(sample, lambda: 0.4 * Exp(3, [200, 200, 2]), fixed={"sigma": 0})
    cells = sample.dataset.to_dataframe().dropna()
    gamma = 0.4 - 0.4 * np.exp(-np.hypot(cells.mean_distance / 200, cells.mean_time_lag / 2))
    assert found.loss == pytest.approx(cressie(cells, gamma))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sample": pd.DataFrame()}, DataError, "result of variogram"),
        ({"family": "gneitting"}, DataError, "Did you mean 'gneiting'"),
        ({"weights": "ols"}, DataError, "cressie"),
        ({"fixed": {"betta": 1}}, DataError, "Did you mean 'beta'"),
        ({"family": eq_21, "fixed": {"betta": 1}}, DataError, "Did you mean 'beta'"),
        ({"family": eq_21, "fixed": {"beta": 2}}, ValidityError, "beta"),
        ({"fixed": {"beta": pm.Uniform.dist()}}, DataError, "numbers"),
        ({"family": lambda: pm.gp.cov.Linear(3, 0)}, DataError, "stationary"),
    ],
)
def test_bad_settings_are_refused(sample, options, error, message):
    with pytest.raises(error, match=message):
        fit_wls(**{"sample": sample, **options})


def test_a_sample_that_lacks_what_the_fit_needs_is_refused(wind):
    with pytest.raises(DataError, match="too few"):
        fit_wls(variogram(wind, "root", **WHERE, distance_bins=2, time_lags=[0]), eq_21)
    with pytest.raises(DataError, match="Add 0"):
        fit_wls(variogram(wind, "root", **WHERE, time_lags=[1, 2]), eq_21, marginals_first=True)


def test_parameters_that_the_sample_cannot_see_are_warned_of(wind):
    one_lag = variogram(wind, "root", **WHERE, time_lags=[0])
    with pytest.warns(FitWarning, match="nothing of 'ls_time', 'power', 'beta':"):
        values = fit_wls(one_lag, eq_21, fixed={"sigma": 0}).parameters
    assert list(values.index[values.isna()]) == ["ls_time", "power", "beta"]
    fit_wls(one_lag, eq_21, fixed={"sigma": 0, "ls_time": 1, "power": 1, "beta": 0.5})

    one_place = variogram(wind[wind.x == wind.x.iloc[0]], "root", **WHERE, time_lags=range(9))
    with pytest.warns(FitWarning, match="nothing of 'power_space'"):
        values = fit_wls(one_place, "separable", fixed={"sigma": 0}).parameters
    assert set(values.index[values.isna()]) == {"power_space", "ls_space"}
