import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict

from pmst import DataError, FitWarning, ValidityError, cov
from pmst.classical import RBF
from pmst.classical._basis import FUNCTIONS
from pmst.trend import PrincipalCoordinates

rng = np.random.default_rng(0)
X, XNEW = rng.uniform(0, 4, (40, 3)), rng.uniform(0, 4, (9, 3))
Y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 4 + rng.normal(0, 0.2, 40)
TABLE = pd.DataFrame(X, columns=["x", "y", "t"]).assign(soil=rng.choice(["clay", "sand"], 40))
ETA = 0.7


def textbook(phi, rho=0.0, terms=lambda x: np.ones((len(x), 1))):
    """Melo's eq. 16."""
    F = terms(X)
    left = np.block([[phi(X, X) + rho * np.eye(40), F], [F.T, np.zeros((F.shape[1],) * 2)]])
    return np.c_[phi(XNEW, X), terms(XNEW)] @ np.linalg.solve(left, np.r_[Y, 0 * F[0]])


def rmspe(model, y=Y):
    return np.sqrt(np.mean((model.leave_one_out() - y) ** 2))


@pytest.mark.parametrize("neighbors", [None, 15])
@pytest.mark.parametrize("rho", [0, 0.3])
@pytest.mark.parametrize(
    ("basis", "eta", "degree", "kernel", "epsilon", "factor"),
    [
        ("gaussian", ETA, -1, "gaussian", ETA**0.5, 1),
        ("multiquadric", ETA, 0, "multiquadric", 1 / ETA, ETA),
        ("inverse_multiquadric", ETA, 2, "inverse_multiquadric", 1 / ETA, 1 / ETA),
        ("thin_plate_spline", ETA, 1, "thin_plate_spline", ETA, 1),
        ("power", 1, 0, "linear", 1, 1),
    ],
)
def test_equals_scipy(basis, eta, degree, kernel, epsilon, factor, rho, neighbors):
    expected = RBFInterpolator(X, Y, neighbors, rho / factor, kernel, epsilon, degree)(XNEW)
    found = RBF(basis, eta, rho, degree=degree, neighbors=neighbors).fit(X, Y).predict(XNEW)
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("neighbors", [None, 12])
@pytest.mark.parametrize("basis", FUNCTIONS)
def test_fast_leave_one_out_equals_refitting(basis, neighbors):
    model = RBF(basis, ETA, 0.05, degree=1, neighbors=neighbors)
    expected = cross_val_predict(model, X[:20], Y[:20], cv=LeaveOneOut())
    assert_allclose(model.fit(X[:20], Y[:20]).leave_one_out(), expected, atol=1e-9)


@pytest.mark.parametrize("distance", [0, 1e-7, 1e-2, 1, 1.1, 1.9, 2.1, 30])
def test_the_splines_equal_their_integrals(distance):
    def at(name):
        return -FUNCTIONS[name].profile(np.array([distance], float), 1.0)[0]

    # Older SciPy evaluates the integrand even over an empty interval.
    ein = distance and integrate.quad(lambda t: -np.expm1(-t) / t, 0, distance**2 / 4, epsabs=0)[0]
    assert at("completely_regularized_spline") == pytest.approx(ein, rel=1e-9, abs=0)
    tension = (
        distance and integrate.quad(lambda t: 1 / t - special.k1(t), 0, distance, epsabs=1e-12)[0]
    )
    assert at("spline_with_tension") == pytest.approx(tension, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("basis", FUNCTIONS)
def test_rho_smooths_from_the_data_down_to_the_trend(basis):
    fitted = [RBF(basis, rho=rho, degree=1).fit(X, Y).predict(X) for rho in (0, 0.01, 1, 100, 1e9)]
    F = np.c_[np.ones(40), X]
    assert_allclose(fitted[0], Y, atol=1e-8)
    assert_allclose(fitted[-1], F @ np.linalg.lstsq(F, Y)[0], atol=1e-5)
    assert (np.diff([np.sum((values - Y) ** 2) for values in fitted]) > 0).all()


def test_any_covariance_is_a_basis():
    expected = textbook(lambda a, b: np.exp(-ETA * cdist(a, b)), 0.1)
    for basis in ("exponential", cov.Matern(3, 1 / ETA, nu=0.5)):
        assert_allclose(RBF(basis, ETA, 0.1).fit(X, Y).predict(XNEW), expected)
    expected = textbook(lambda a, b: (a @ b.T + 1) ** 2, 0.1)
    assert_allclose(
        RBF(pm.gp.cov.Polynomial(3, 0, 2, 1), rho=0.1).fit(X, Y).predict(XNEW), expected
    )


def test_myers_sums_add_unbounded_functions_of_space_and_of_time():
    def phi(a, b):
        h, u = cdist(a[:, :2], b[:, :2]), cdist(a[:, 2:], b[:, 2:])
        return np.exp(-h / 2 - u) - 0.5 * h**1.5 - 2 * np.sqrt(ETA**2 + u**2)

    joint = cov.Separable(pm.gp.cov.Matern12(2, 2), pm.gp.cov.Matern12(1, 1))
    basis = {"joint": joint, "space": (0.5, "power", 1.5), "time": (2, "multiquadric")}
    model = pickle.loads(pickle.dumps(RBF(basis, ETA).fit(X, Y)))
    assert_allclose(model.predict(XNEW), textbook(phi))


def test_principal_coordinates_are_a_trend_as_a_formula_or_an_object():
    coordinates = PrincipalCoordinates(3).fit(X)
    expected = textbook(
        lambda a, b: -cdist(a, b), terms=lambda x: np.c_[np.ones(len(x)), coordinates.transform(x)]
    )
    new = pd.DataFrame(XNEW, columns=["x", "y", "t"])[["t", "x", "y"]]
    for trend in (PrincipalCoordinates(3), "principal_coordinates(x, y, t, k=3)"):
        model = RBF("power", trend=trend).fit(TABLE[["x", "y", "t"]], Y)
        assert_allclose(model.predict(new), expected)


def test_coordinates_may_be_scaled_dates_beside_mixed_covariates():
    dated = TABLE.assign(t=pd.Timestamp("2020") + pd.to_timedelta(TABLE.t * 9, "D"))
    model = RBF(rho=1, coordinates=["x", "y", "t"], scale=[1, 1, 9], trend="soil")
    found = model.fit(dated, Y + 7 * (TABLE.soil == "sand")).predict(dated.assign(soil="clay"))
    plain = clone(model).set_params(scale=None).fit(TABLE, Y)
    assert_allclose(found, plain.predict(TABLE.assign(soil="clay")), atol=1e-6)


@pytest.mark.parametrize("basis", ["gaussian", "multiquadric", "power"])
def test_tuning_is_as_good_as_a_grid_and_ignores_units(basis):
    etas, rhos = [0.05, 0.2, 0.7, 1.9], [1e-3, 1e-2, 0.1, 1]
    best = min((rmspe(RBF(basis, e, r).fit(X, Y)), e, r) for e in etas for r in rhos)
    listed = RBF(basis, etas, rhos).fit(X, Y)
    assert (listed.eta_, listed.rho_) == best[1:]
    tuned = rmspe(RBF(basis, "auto", "auto").fit(X, Y))
    assert tuned < 1.02 * best[0]
    assert rmspe(RBF(basis, "auto", "auto").fit(X * 1e4, Y)) == pytest.approx(tuned)


def test_croatia_leave_one_out_rmspe_is_at_most_1_4(shared):
    table = pd.read_csv(shared / "data/croatia_temperature.csv")
    y = table.pop("temperature")
    # Melo's procedure: standardised coordinates, a season, and the first ten coordinates.
    table["season"] = pd.Categorical(table.month % 12 // 3)
    model = RBF(
        "multiquadric",
        0.001,
        "auto",
        trend=PrincipalCoordinates(10),
        coordinates=["x", "y", "month"],
        scale="std",
        neighbors=30,
    )
    assert rmspe(model.fit(table, y), y) <= 1.4


def test_scikit_learn_can_clone_search_and_score_it():
    model = RBF(rho=0.1, trend=PrincipalCoordinates(2), coordinates=["x", "y", "t"])
    search = GridSearchCV(model, {"trend__k": [1, 2], "rho": [0.1, 1e9]}, cv=3).fit(TABLE, Y)
    assert is_regressor(model)
    assert search.best_params_["rho"] == 0.1
    assert search.score(TABLE, Y) == pytest.approx(r2_score(Y, search.predict(TABLE)))
    assert not hasattr(model.fit(TABLE, Y).trend, "selected_")


def test_coordinates_chosen_by_the_response_warn_in_leave_one_out():
    model = RBF(trend=PrincipalCoordinates(2, "correlation")).fit(X, Y)
    with pytest.warns(FitWarning, match="flatters"):
        model.leave_one_out()


def test_a_row_alone_in_its_category_cannot_be_left_out():
    table = TABLE.assign(soil=["peat", *TABLE.soil[1:]])
    with pytest.warns(FitWarning, match="1 of 40"):
        found = RBF(trend="soil", coordinates=["x", "y", "t"]).fit(table, Y).leave_one_out()
    assert np.isnan(found).tolist() == [True] + [False] * 39


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RBF("cubic").fit(X, Y), DataError, "Unknown basis"),
        (lambda: RBF(degree=0).fit(X, Y), ValidityError, "from 1"),
        (lambda: RBF("power", 2).fit(X, Y), ValidityError, "eta < 2"),
        (lambda: RBF(rho=-1).fit(X, Y), ValidityError, "rho"),
        (lambda: RBF(rho="best").fit(X, Y), DataError, "'auto'"),
        (lambda: RBF({"space": "power", "time": "power"}).fit(X, Y), ValidityError, "semi-def"),
        (lambda: RBF({"joint": (0, "power")}).fit(X, Y), ValidityError, "positive"),
        (lambda: RBF().fit(X[[0, *range(39)]], Y), DataError, "Raise rho"),
        (lambda: RBF(neighbors=9).fit(X[[0, *range(39)]], Y).predict(X), DataError, "Raise rho"),
        (lambda: RBF(neighbors=3).fit(X, Y), DataError, "at least 4"),
        (lambda: RBF().fit(TABLE, Y), DataError, "'soil' must hold numbers"),
        (lambda: RBF(scale=[1, 2]).fit(X, Y), DataError, "each of the 3"),
        (lambda: RBF(coordinates=["lon"]).fit(TABLE, Y), DataError, "columns"),
        (lambda: RBF().fit(X[:, 0], Y), DataError, "Reshape"),
        (lambda: RBF().fit(X, Y).predict(X[:, :2]), DataError, "expecting 3"),
        (lambda: RBF().predict(X), ValueError, "not fitted"),
        (lambda: RBF().set_params(epsilon=1), ValueError, "no setting"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_dates_with_and_without_a_zone_are_never_mixed():
    naive = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=40, freq="h")})
    zoned = naive.assign(t=naive.t.dt.tz_localize("Asia/Tokyo"))
    for old, new in [(naive, zoned), (zoned, naive)]:
        with pytest.raises(DataError, match="time zone"):
            RBF("power").fit(old, Y).predict(new)
    in_utc = zoned.assign(t=zoned.t.dt.tz_convert("UTC"))
    assert_allclose(RBF("power").fit(zoned, Y).predict(in_utc), Y)
