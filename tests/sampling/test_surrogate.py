"""Each way of drawing against quadrature, on a posterior with two parameters and a trend."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmst
from pmst._compat import groups_of
from pmst._program import Program
from pmst.data import read_observations
from pmst.engines import ITERATIVE, Exact, Panel, Route, Vecchia, _iterative, _route
from pmst.model import Model, Spec
from pmst.sampling import _correction, _learning
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import Mode, follow
from pmst.sampling._emulator import Basis, Emulator, TrainingPoint
from pmst.sampling._features import Features, _logarithms
from pmst.sampling._modes import ModeSearch
from pmst.sampling._remainder import Remainder
from pmst.sampling._target import Evaluation, LogLikelihood, Target
from tests import known

DATA = known.table(6, 16, 0.05)
FIXED = {k: v for k, v in known.POINTS[0].items() if k not in ("ls_time", "variance")}
PRIORS = {"ls_time": pm.LogNormal.dist(0.5, 0.7), "variance": pm.LogNormal.dist(0, 0.7)}
PRIORS |= FIXED | known.TREND | {"sigma": 0.5}


def fit(**options):
    options = {"draws": 1000, "chains": 2, "random_seed": 0, "progressbar": False} | options
    return pmst.fit(DATA, "v ~ w", **known.COLUMNS, priors=PRIORS, **options)


@cache
def quadrature():
    return known.quadrature(DATA, FIXED, np.linspace(-1.5, 3.5, 36), np.linspace(-2, 3, 36))


def errors(result):
    """In the means, in sds; and in the sds, as shares."""
    posterior = groups_of(result.idata)["posterior"]
    logs = [np.log(posterior[name]).to_numpy().ravel() for name in ("ls_time", "variance")]
    draws = np.column_stack([*logs, posterior["trend"].to_numpy().reshape(-1, 2)])
    mean, sd = quadrature()
    return np.r_[(draws.mean(0) - mean) / sd, draws.std(0) / sd - 1]


def attrs(result):
    return groups_of(result.idata)["sample_stats"].attrs


def spoil(monkeypatch, tilt, mended=False):
    """Make every surrogate wrong, by `tilt` nats for each sd of its first component."""
    original = Basis.fit

    def fit(basis, *arguments):
        fitted = original(basis, *arguments)
        fitted.own[0, : len(basis.centre)] += tilt * basis.project[:, 0]
        return fitted

    monkeypatch.setattr(Basis, "fit", fit)
    if not mended:
        monkeypatch.setattr(Remainder, "of", lambda *_: None)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_the_posterior_and_its_trend_match_quadrature(method):
    result = fit(method=method)
    np.testing.assert_allclose(errors(result), 0, atol=0.12)
    assert attrs(result)["method"] == {"auto": "surrogate"}.get(method, method)
    assert ("surrogate with an error of 0.0" in repr(result)) == (method == "auto")


def test_every_evaluation_is_counted_and_a_seed_fixes_the_draws_on_any_cores(monkeypatch):
    spread = groups_of(fit(draws=None, cores=2).idata)["posterior"]
    original, calls = LogLikelihood.__call__, []
    monkeypatch.setattr(LogLikelihood, "__call__", lambda *a: calls.append(1) or original(*a))
    result = fit(draws=None, cores=1)
    assert groups_of(result.idata)["posterior"].equals(spread)
    assert attrs(result)["gradients"] == len(calls) < 500
    calls.clear()
    with pytest.warns(pmst.FitWarning):
        assert attrs(fit(draws=20, cores=1, method="direct"))["gradients"] == len(calls)


@pytest.mark.slow
def test_a_bad_surrogate_is_caught_and_each_draw_corrected(monkeypatch):
    spoil(monkeypatch, 0.6)
    result = fit(draws=1500)
    assert attrs(result)["method"] == "corrected"
    assert "corrected against the truth" in repr(result)
    np.testing.assert_allclose(errors(result), 0, atol=0.12)
    # Unchecked, the same surrogate does harm.
    monkeypatch.setattr(_learning, "_GOOD", np.inf)
    assert np.abs(errors(fit())).max() > 0.25


def test_what_a_bad_formula_misses_is_kriged(monkeypatch):
    spoil(monkeypatch, 0.6, mended=True)
    result = fit()
    assert attrs(result)["method"] == "surrogate"
    np.testing.assert_allclose(errors(result), 0, atol=0.12)


def test_the_remainder_has_the_gradient_of_its_values():
    rng = np.random.default_rng(0)
    remainder = Remainder(*(rng.normal(size=shape) for shape in [4, (4, 3), (9, 3), 9, (9, 3)]))
    at = np.r_[0, remainder.origin + 0.2]
    slopes = [(remainder.at(at + h)[0] - remainder.at(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(remainder.at(at)[1], slopes, atol=1e-7)


@pytest.mark.slow
def test_a_useless_surrogate_gives_way_to_direct_nuts(monkeypatch):
    spoil(monkeypatch, 40.0)
    result = fit()
    assert attrs(result)["method"] == "direct"
    assert "failed" in repr(result)
    np.testing.assert_allclose(errors(result), 0, atol=0.12)


# An engine with very poor settings, which is corrected all the same.
CRUDE = Route(Vecchia(1), reference=Exact())
ITERATED = Route(Panel(1, 0, 1), reference=ITERATIVE, dense=0)


@pytest.mark.parametrize("route", [CRUDE, ITERATED], ids=["dense", "iterative"])
@pytest.mark.parametrize("way", ["surrogate", "direct", "far"])
@pytest.mark.slow
def test_an_open_engine_is_corrected_to_the_exact_posterior(monkeypatch, way, route):
    if way == "far":
        monkeypatch.setattr(_correction, "_FAR_APART", 0.1)
    result = fit(engine=route, method="direct" if way == "direct" else "auto")
    assert f"Corrected towards {route.reference}" in repr(result)
    np.testing.assert_allclose(errors(result), 0, atol=0.12)
    assert result.check_approximation().abs().max() < 0.1


@pytest.mark.slow
def test_censored_rows_on_a_network_end_at_the_dense_posterior(tmp_path):
    dense, found = (
        fit(engine=engine, censor_below=2.5)
        for engine in (Exact(), replace(ITERATED, engine=Vecchia(1)))
    )
    np.testing.assert_allclose(errors(found), errors(dense), atol=0.15)
    shifts = found.check_approximation()
    assert shifts.abs().max() < 0.15
    found.save(path := tmp_path / "fit.nc")
    np.testing.assert_allclose(pmst.load(path).check_approximation(), shifts, atol=0.1)


@pytest.mark.slow
def test_direct_nuts_keeps_the_correction_of_a_surrogate_that_failed(monkeypatch):
    monkeypatch.setattr(_learning.Learning, "_passes", lambda *_: False)
    monkeypatch.setattr(_learning, "_USABLE", 2)
    result = fit(engine=CRUDE)
    assert attrs(result)["method"] == "direct"
    np.testing.assert_allclose(errors(result), 0, atol=0.12)


@pytest.mark.parametrize("count", [400, 401, 799, 1198])
def test_a_correction_learns_from_any_number_of_draws(count):
    rows = read_observations(DATA, "v ~ w", **known.COLUMNS)
    target, rng = (
        Target(Model(rows, Spec(priors=PRIORS, engine=CRUDE)).pymc),
        np.random.default_rng(0),
    )
    correction = _correction.Correction(target, Batches(lambda *a, **k: None))
    x, root = target.start + rng.normal(size=(count, 2)), np.eye(2)
    assert correction.learn(x, Features(target, target.start, root), root, rng)
    assert correction.settled


@pytest.fixture
def taught(monkeypatch):
    """A correction first learns, and settles, in a small patch at the posterior's edge.

    This lists its errors at the draws that it is shown later.
    """
    teach, errors = _correction.Correction.teach, []

    def in_a_patch(self, x, features, *rest):
        if not self.fitted:
            x = x.mean(axis=0) + 1.5 * x.std(axis=0) + 0.05 * (x - x.mean(axis=0))
        found = teach(self, x, features, *rest)
        errors.append(self.error)
        return found

    monkeypatch.setattr(_correction.Correction, "teach", in_a_patch)
    return errors


@pytest.mark.parametrize("method", ["surrogate", "direct"])
@pytest.mark.slow
def test_a_correction_that_the_chains_outrun_is_learnt_again(taught, method):
    np.testing.assert_allclose(errors(fit(engine=CRUDE, method=method, draws=1500)), 0, atol=0.12)


def test_a_correction_that_is_left_in_doubt_is_reported(monkeypatch):
    monkeypatch.setattr(_correction, "_DOUBTFUL", 0)
    with pytest.warns(pmst.FitWarning, match=r"towards Exact\(\) may err by"):
        fit(engine=CRUDE)


def test_a_correction_in_doubt_goes_on_past_its_usual_budget(monkeypatch):
    monkeypatch.setattr(_correction, "_MOST", 1)
    assert np.abs(errors(fit(engine=CRUDE))).max() < 0.25


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(_iterative, "_ITERATIONS", 1)
    with pytest.warns(pmst.FitWarning, match="exact likelihood failed at"):
        assert "Corrected" not in repr(fit(engine=ITERATED))


def test_two_modes_are_weighed_by_the_exact_likelihood():
    model = Model(
        read_observations(DATA, "v ~ w", **known.COLUMNS), Spec(priors=PRIORS, engine=CRUDE)
    )
    target = Target(model.pymc)
    exact, root = target.on([Exact()]), 0.3 * np.eye(2)
    points = [target.start - 0.5, target.start + 1]
    modes = [Mode(x, target(x)[0], root, True) for x in points]
    correction = _correction.Correction(target, Batches(lambda *a, **k: None))
    found = correction.weigh(modes, Features(target, points[0], root))
    expected = [target.posterior(exact(mode.x))[0] for mode in found]
    assert found[0].logp - found[1].logp == pytest.approx(expected[0] - expected[1], abs=0.01)
    assert abs(abs(modes[0].logp - modes[1].logp) - (expected[0] - expected[1])) > 1


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_a_correction_that_would_cost_too_much_is_declined_aloud(monkeypatch):
    monkeypatch.setattr(_route, "_MOST_CORRECTED", 10)
    monkeypatch.setattr(_route, "_EXACT_STAND_INS", 10)
    monkeypatch.setattr(_route, "_MOST_STATIONS", 0)
    with pytest.warns(pmst.FitWarning, match="approximation is not corrected"):
        result = fit(engine="vecchia", censor_below=2, draws=50)
    assert "Corrected" not in repr(result)


def test_steep_slopes_that_nearly_cancel_are_learnt():
    """As when a million rows depart from the model. The truth is linear in the features."""
    rng = np.random.default_rng(0)
    bend = rng.normal(size=(12, 4, 4))
    turn, slopes = rng.normal(size=(12, 4)), 1e3 * rng.normal(size=12)
    slopes -= turn @ np.linalg.lstsq(turn, slopes)[0]

    def point(x):
        features = turn @ x + 1e-3 * np.sin(bend @ x).sum(axis=1)
        jacobian = turn + 1e-3 * np.einsum("fk,fkj->fj", np.cos(bend @ x), bend)
        truth = Evaluation(x, slopes @ features, slopes @ jacobian, None, 1)
        return TrainingPoint(truth, 0.0, features, jacobian)

    known, fresh = ([point(x) for x in rng.normal(size=(40, 4))] for _ in range(2))
    basis = Basis(np.array([one.features for one in known]), np.ones(40), 0, 4)
    fitted, truths = (
        basis.fit(known, np.ones(40), np.eye(4), "whole"),
        [one.truth.value for one in fresh],
    )
    errors = np.subtract([fitted.at(one.values)[0] for one in fresh], truths)
    assert errors.std() < _learning._GOOD < np.std(truths) / 10


@pytest.mark.slow
def test_no_correction_rises_far_beyond_the_points_that_it_learnt_from():
    target = Target(Model(read_observations(DATA, "v", **known.COLUMNS), Spec(engine=CRUDE)).pymc)
    rng, size = np.random.default_rng(0), len(target.start)
    root, points = 0.3 * np.eye(size), target.start + 0.3 * rng.normal(size=(6, size))
    correction = _correction.Correction(target, Batches(lambda *a, **k: None))
    features = Features(target, target.start, root)
    far = features.rows(target.start + 5 * rng.normal(size=(100, size)))
    correction.learn(points, features, root, rng)
    fitted = correction.fitted
    lowered, unlowered = (max(f.at(row)[0] - row[0] for row in far) for f in (fitted, fitted.best))
    assert lowered < 0.1 * unlowered


def test_a_large_correction_towards_another_approximation_is_reported(monkeypatch):
    monkeypatch.setattr(_correction, "_FAR_APART", 0.1)
    with pytest.warns(pmst.FitWarning, match=r"Vecchia\(neighbors=2\) moves the posterior"):
        fit(engine=replace(CRUDE, reference=Vecchia(2)), draws=None)


def test_an_engine_with_the_users_settings_is_left_as_it_is():
    result = fit(engine=pmst.engines.Vecchia(1))
    assert "corrected_to" not in attrs(result)
    assert np.abs(errors(result)).max() > 0.3


def test_the_progress_bar_names_each_phase(monkeypatch):
    phases = []
    monkeypatch.setattr(Batches, "phase", lambda _, label: phases.append(label.split()[0]))
    fit(engine=CRUDE)
    assert list(dict.fromkeys(phases)) == ["Learning", "Correcting", "Sampling", "Checking"]


def test_a_hand_written_model_with_a_mean_and_any_kernel_matches_a_conjugate_answer():
    X, y, w = DATA[["x", "y", "t"]].to_numpy(), DATA["v"].to_numpy(), DATA["w"].to_numpy()
    with pm.Model():
        cov = pm.gp.cov.Linear(3, c=0.0, active_dims=[2]) * 0.01
        mean = pm.Normal("a", 2, 3) + pm.Normal("b", 0, 0.5) * w
        pmst.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, y, sigma=0.5, mean=mean)
        groups = groups_of(pmst.sample(1000, chains=2, random_seed=0, progressbar=False))
    assert groups["sample_stats"].attrs["method"] == "surrogate"
    H = np.c_[np.ones(len(y)), w]
    weighted = np.linalg.solve(0.01 * np.outer(X[:, 2], X[:, 2]) + 0.25 * np.eye(len(y)), H).T
    cov = np.linalg.inv(weighted @ H + np.diag([1 / 9, 4]))
    means, sds = cov @ (weighted @ y + [2 / 9, 0]), np.sqrt(cov.diagonal())
    for name, mean, sd in zip("ab", means, sds, strict=True):
        assert groups["posterior"][name].mean() == pytest.approx(mean, abs=0.12 * sd)
        assert groups["posterior"][name].std() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("top", [np.inf, -3.0])
def test_the_fitted_functions_gradient_matches_differences(top):
    rng = np.random.default_rng(0)
    basis = Basis(rng.normal(size=(30, 6)), np.ones(30), 4, 2)
    square = rng.normal(0, 0.1, (3, 6, 6))
    fitted = Emulator(
        basis, np.array([-2.8, 0, 0]), square + square.mT, rng.normal(0, 0.1, (3, 18))
    )
    values = 0.3 * rng.normal(size=7)
    steps = 1e-6 * np.eye(7)
    expected = [
        (fitted.at(values + h, top)[0] - fitted.at(values - h, top)[0]) / 2e-6 for h in steps
    ]
    np.testing.assert_allclose(fitted.at(values, top)[1], expected, atol=1e-6)


def test_the_features_gradients_match_differences():
    rows = read_observations(DATA, "v", **known.COLUMNS)
    target = Target(Model(rows, Spec("lagrangian", anisotropic=True)).pymc)
    x = target.start + 0.2
    function = Features(target, x, 0.3 * np.eye(len(x))).function
    steps = 1e-5 * np.eye(len(x))
    expected = np.array([(function(x + h)[0] - function(x - h)[0])[1:] / 2e-5 for h in steps]).T
    np.testing.assert_allclose(
        TrainingPoint.of(target.likelihood(x), function).jacobian, expected, atol=1e-5
    )


@pytest.mark.slow
def test_a_reference_that_moves_the_mode_far_gives_way_to_a_further_one(monkeypatch):
    monkeypatch.setattr(_correction, "_APART", 0.0)
    result = fit(engine=Route(Vecchia(1), reference=Vecchia(2), further=Exact()))
    assert "Corrected towards Exact()" in repr(result)
    np.testing.assert_allclose(errors(result), 0, atol=0.12)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_gradient_leads_to_a_far_mode_that_is_sharper_than_it_seemed(seed):
    rng, calls = np.random.default_rng(seed), []
    turn, top = stats.ortho_group.rvs(12, random_state=rng), rng.normal(0, 0.5, 12)
    white = 10 * turn * np.r_[6, 4, 3, 0.5, np.ones(8)]

    def slope(x):
        calls.append(x)
        # The second point stands for a solve that fails.
        return None if len(calls) == 2 else white @ ((top - x) @ white + rng.normal(0, 0.15, 12))

    end = follow(slope, Mode(np.zeros(12), 0.0, np.eye(12) / 10))
    assert np.linalg.norm(top @ white) > 15
    assert np.linalg.norm((end.x - top) @ white) < 4


def test_a_gradient_leads_out_of_a_heavy_tail():
    def slope(x):
        return 1000 * (1 - x) / (1 + np.square(1 - x).sum() / 0.25)

    end = follow(slope, Mode(np.zeros(2), 0.0, np.eye(2) / 15))
    np.testing.assert_allclose(end.x, 1, atol=3 / np.sqrt(1000))


def test_a_tilt_gives_the_references_gradient_and_levels_off(monkeypatch):
    monkeypatch.setattr(_correction, "_FAR_APART", 0.0)
    target, batches = Target(fit(engine=CRUDE).model), Batches(lambda *_, **__: None)
    mode = ModeSearch(target, batches, np.random.default_rng(0)).run()[0]
    plain, exact = target.likelihood, target.on([Exact()])
    features = Features(target, mode.x, mode.root)
    (end,) = _correction.Correction(target, batches).approach([mode, mode], features)
    np.testing.assert_allclose(target.likelihood(end.x).slope, exact(end.x).slope, atol=1e-6)
    apart = np.linalg.norm((exact(end.x).slope - plain(end.x).slope) @ end.root)
    far = mode.x + 30 * np.vstack([mode.root.T, -mode.root.T])
    gains = np.array([target.likelihood(x).value - plain(x).value for x in far])
    assert apart**2 / 2 < np.nanmax(abs(gains)) < apart**2 + 1 + 1e-6


def test_a_reference_that_lies_far_away_is_reached(monkeypatch):
    monkeypatch.setattr(_correction, "_FAR_APART", 0.0)
    np.testing.assert_allclose(errors(fit(engine=ITERATED)), 0, atol=0.12)


@pytest.mark.parametrize("kind", ["gradients", "whole"])
def test_a_fits_doubt_grows_in_every_direction(kind):
    rng, size = np.random.default_rng(0), 12
    x, slopes = rng.normal(size=(2, 8, size))
    training = [
        TrainingPoint(Evaluation(a, 0.0, b, np.eye(1), 1), 0.0, a, np.eye(size))
        for a, b in zip(x, slopes, strict=True)
    ]
    basis = Basis(x, np.ones(8), 0, size)
    fitted = basis.fit(training, np.ones(8), np.eye(size), kind)
    doubts = fitted.doubts(np.c_[np.zeros(size + 1), basis.centre + 1e-4 * np.eye(size + 1, size)])
    assert np.linalg.matrix_rank(doubts[:-1] - doubts[-1], 1e-8) == size


def test_a_band_that_turns_negative_far_out_makes_no_cliff():
    near = np.array([[1.0, 1.0], [0.5, -0.5]])
    found = Program([], [_logarithms(pt.as_tensor([-3.0, -3.0]), near)])()[0]
    np.testing.assert_allclose(found, [0, np.arcsinh(-3)])


def test_a_corrections_doubt_allows_for_noise_that_lies_in_one_direction():
    size, stated, found = 10, [], []
    features = SimpleNamespace(rows=lambda x: np.c_[np.zeros(len(x)), x])
    for rng in np.random.default_rng(0).spawn(30):
        x, noise = rng.normal(size=(400, size)), np.r_[1, np.full(size - 1, 0.02)]
        target = SimpleNamespace(processes=[], start=x[0], on=lambda _: None)
        correction = _correction.Correction(target, None, [ITERATIVE])
        for one in x[:24]:
            plain = Evaluation(one, 0.0, 0 * one, np.eye(1), 1)
            noisy = plain._replace(slope=noise * rng.normal(size=size))
            correction._pairs.append((plain, TrainingPoint(noisy, 0.0, one, np.eye(size))))
        for _ in range(2):
            fitted = correction.fit(Basis(x, np.ones(len(x)), 0, size), np.eye(size)).best
        correction.follow(x, features)
        stated.append(correction.shift)
        found.append(np.mean([fitted.at(row)[0] for row in features.rows(x)] * x[:, 0]))
    # The truth is zero, so what was found is all error.
    assert np.mean(stated) == pytest.approx(np.std(found), rel=0.3)
