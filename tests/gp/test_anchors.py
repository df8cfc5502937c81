"""Results that are mixed from a few draws, against dense algebra at the other draws."""

import numpy as np
import pytest
from scipy import stats

from pmst._compat import groups_of
from pmst.data import read_targets
from pmst.engines import lay_out
from pmst.gp import Posterior
from pmst.gp._observed import Observed
from pmst.gp._row_terms import Setting
from pmst.results._fit import predictor_of
from tests import brute, known

DATA = known.table(10, 70)
TARGETS = known.table(10, 75, 0.97, seed=1)


@pytest.fixture(scope="module")
def points():
    """Spread about as a posterior of this size is."""
    shocks = np.exp(0.06 * np.random.default_rng(0).normal(size=(60, len(known.NAMES))))
    values = shocks * list(known.POINTS[0].values())
    return [dict(zip(known.NAMES, row, strict=True)) for row in values]


@pytest.fixture(scope="module")
def fit(points):
    return known.fit_at(DATA, "panel", points=points)


def others(fit):
    anchors = predictor_of(fit, 60).posterior.anchors.numbers
    assert len(anchors) < 25
    return np.setdiff1d(np.arange(60), anchors)[:4]


def test_predictions_at_the_other_draws_are_those_of_exact_kriging(fit, points):
    predictor = predictor_of(fit, 60)
    block = read_targets(fit._rows.schema, TARGETS).block(0, len(TARGETS))
    found, chosen = predictor.predictive(block, True), others(fit)
    means, sds = known.mixture(DATA, TARGETS, [points[i] for i in chosen])
    np.testing.assert_allclose((found.means[chosen] - means) / sds, 0, atol=0.03)
    np.testing.assert_allclose(np.sqrt(found.variances[chosen]), sds, rtol=0.02)


def test_a_target_does_not_depend_on_its_company(fit):
    whole, few = (fit.predict(rows, progressbar=False) for rows in (TARGETS, TARGETS[:3]))
    for name in ("mean", "sd"):
        np.testing.assert_allclose(whole[name][:3], few[name], rtol=1e-9)


def test_leave_one_out_terms_at_the_other_draws_are_those_of_dense_algebra(points):
    fit = known.fit_at(DATA, "exact", points=points)
    fit.compute_log_likelihood(progressbar=False)
    (terms,) = groups_of(fit.idata)["log_likelihood"].values()
    for i in others(fit):
        K = known.field(points[i], DATA) + 9 + 0.25 * np.outer(DATA["w"], DATA["w"])
        Q = np.linalg.inv(K + points[i]["sigma"] ** 2 * np.eye(len(K)))
        exact = stats.norm.logpdf(Q @ (DATA["v"] - 2) / Q.diagonal(), 0, Q.diagonal() ** -0.5)
        assert np.std(terms[0, i] - exact) < 0.2 * np.std(terms[0, i] - terms[0].mean(axis=0))


def anchors_for(noises, parameters):
    X = brute.network(10, 65)
    settings = [Setting(brute.KERNELS["gneiting"], noise, np.zeros(len(X))) for noise in noises]
    y, plan = np.random.default_rng(0).normal(size=len(X)), lay_out("exact", X, settings[0].draw)
    return Posterior(
        Observed(plan, y, X[:, :0], settings[0]), parameters, settings.__getitem__
    ).anchors


def test_a_parameter_that_the_miniature_cannot_see_is_still_followed():
    hidden = np.random.default_rng(0).normal(size=(40, 1))
    anchors = anchors_for([np.array(0.1)] * 40, hidden)
    np.testing.assert_allclose(anchors.weights @ hidden[anchors.numbers], hidden, atol=1e-8)


def test_draws_that_no_few_can_stand_for_are_all_kriged():
    noises = np.random.default_rng(0).uniform(0.01, 1, (40, 650))
    anchors = anchors_for(noises, noises)
    assert (anchors.numbers, anchors.weights) == (list(range(40)), None)
