"""Joint draws from the large-data route, against dense algebra in NumPy, on simulated layouts."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmst.engines import Conditioning, Draw, Exact, Ordering, Route, lay_out
from pmst.engines._fields import Field, FieldLayout, series
from tests import brute


def weather(space, u, power=1.0, power_time=1.3, ls_time=2.0):
    """Gneiting's field, a lasting one, and each site's offset and drift."""
    h, psi = brute.norm(space), 1 + abs(u / ls_time) ** power_time
    shared = np.exp(-((h / 200 / psi**0.35) ** power)) / psi + 0.3 * np.exp(-((h / 200) ** power))
    return shared + (h == 0) * (0.05 + 0.1 / (1 + abs(u) / 30))


def weekly(space, u):
    h, wave = brute.norm(space), np.cos(2 * np.pi * u / 7)
    cycle = np.exp(-abs(u) / 2000) * 0.7 * (wave - 0.3) / (1.09 - 0.6 * wave)
    return weather(space, u) + cycle * (0.2 * np.exp(-h / 100) + 0.1 * (h == 0))


KERNELS = brute.KERNELS | {
    "weather": brute.Kernel(weather, True),
    "smooth": brute.Kernel(lambda space, u: weather(space, u, 1.95, 2, 30), True),
    "rough": brute.Kernel(lambda space, u: weather(space, u, 0.4, 0.4), True),
    "weekly": brute.Kernel(weekly, True, (7.0,)),
}


def cells(side, times):
    axis = np.linspace(60, 340, side)
    return np.array([[x, y, t] for x in axis for y in axis for t in times], float)


def sums(targets):
    """A place's period, a region's day and period, changes between halves, a day, and a value."""
    t, place = targets[:, 2], (targets[:, :2] == targets[len(targets) // 3, :2]).all(axis=1)
    late, (first, second) = 2.0 * (t > np.median(t)) - 1, np.unique(t)[1:3]
    days = 1.0 * (t == second) - (t == first)
    return np.array([place, t == second, t == t, late, place * late, days, place & (t == first)]).T


def exact(kernel, X, noise, targets, weights):
    """The sums' kriging weights and sds."""
    cross = kernel.between(X, targets) @ weights
    solved = np.linalg.solve(brute.matrix(kernel, X, noise), cross)
    return solved, np.sqrt(
        np.diag(weights.T @ kernel.between(targets) @ weights - cross.T @ solved)
    )


def compare(kernel, X, targets, noise=0.05, count=6000, shift=0.05):
    kernel, weights, rng = KERNELS[kernel], sums(targets), np.random.default_rng(0)
    draw = Draw(kernel, np.asarray(noise))
    solved, sds = exact(kernel, X, noise, targets, weights)
    whole = Conditioning(SimpleNamespace(X=X, exact=False, route=Route(dense=0)), draw, targets)
    field, none = whole.at(draw), np.zeros((len(whole.rows), 200))
    assert not whole.dense
    errors = np.hstack([weights.T @ field.draw(none, rng) for _ in range(count // 200)])
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=1)), sds, rtol=0.05)
    y = np.linalg.cholesky(brute.matrix(kernel, X, noise)) @ rng.normal(size=(len(X), 20))
    misses = weights.T @ field.krige(y[whole.rows]) - solved.T @ y
    assert (np.sqrt(np.mean(misses**2, axis=1)) < shift * sds).all()
    return whole


def track(rows, days):
    t = np.sort(np.random.default_rng(0).uniform(0, days, rows))
    return np.c_[200 + 200 * np.sin(7.3 * t), 200 + 200 * np.sin(4.1 * t + 1), t]


def survey(rows, years):
    rng = np.random.default_rng(0)
    return np.c_[rng.uniform(0, 400, (rows, 2)), rng.choice(years, rows)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "targets", "shift"),
    [
        (brute.network(25, 100, 0.15), cells(5, range(100)), 0.05),
        (survey(2000, [0, 1, 2, 4, 6, 8]), cells(16, [0, 1, 2, 4, 6, 8]), 0.05),
        # In space and time together, neighbours leave the means a little further off.
        (track(2000, 30), cells(9, range(30)), 0.1),
    ],
    ids=["network", "survey", "track"],
)
def test_long_and_wide_sums_of_a_few_thousand_rows_have_the_dense_sds(X, targets, shift):
    compare("weather", X, targets, count=4000, shift=shift)


@pytest.mark.parametrize("kernel", KERNELS)
def test_sums_on_a_network_with_gaps_have_the_dense_sds(kernel):
    compare(kernel, brute.network(7, 24, 0.15), cells(3, range(-2, 26)))


@pytest.mark.parametrize("kernel", ["weather", "product_sum"])
def test_rows_that_each_have_their_own_time_do_too(kernel, monkeypatch):
    monkeypatch.setattr("pmst.engines._fields.field.FULLEST", 0)
    compare(kernel, track(150, 6), cells(4, range(6)))


def test_times_off_any_clock_repeated_rows_and_weak_rows_do_too():
    X, rng = brute.network(6, 20, 0.1), np.random.default_rng(1)
    X[:, 2] += rng.uniform(0, 0.5, 20)[X[:, 2].astype(int)]
    X = np.vstack([X, X[:9]])
    compare("weather", X, cells(3, np.arange(0.1, 20, np.pi / 3)), 0.01 * 1e5 ** rng.random(len(X)))


def test_far_times_that_are_left_out_widen_no_sum():
    whole = compare("weather", brute.network(5, 300, 0.1), cells(3, range(100, 104)), shift=0.1)
    assert len(whole.rows) < 500


def test_draws_pass_through_rows_without_noise():
    X, draw = brute.network(6, 10, 0.1), Draw(KERNELS["weather"], np.zeros(()))
    y, rng = np.cos(X.sum(axis=1, keepdims=True)), np.random.default_rng(0)
    field = Conditioning(lay_out(Route(Exact(), dense=0), X, draw), draw, np.vstack([X, X + 1])).at(
        draw
    )
    found = field.draw(y.repeat(50, axis=1), rng)
    assert abs(found[: len(X)] - y).max() < 1e-3 < 0.2 < found[len(X) :].std(axis=1).min()


def prior(kernel, X):
    draw = Draw(KERNELS[kernel], np.array(0.05))
    field = Field(FieldLayout(X, X[:1], draw, False), draw)
    return field.at_rows(field.from_rows(np.eye(len(X))))


@pytest.mark.parametrize("rank", [0, np.inf], ids=["waves", "dense"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_priors_variogram_is_the_kernels_at_every_distance_and_lag(kernel, rank, monkeypatch):
    monkeypatch.setattr(series, "_RANK_A_STEP", rank)
    X = brute.network(4, 40, 0.2)
    found, wanted = (
        np.add.outer(K.diagonal(), K.diagonal()) - 2 * K
        for K in (prior(kernel, X), KERNELS[kernel].between(X))
    )
    np.testing.assert_allclose(found, wanted, rtol=0.03, atol=1e-3)


@given(st.integers(0, 10_000), st.integers(1, 60), st.floats(0, 1))
def test_an_ordering_has_every_point_once_and_the_known_ones_in_its_head(seed, size, share):
    rng, known = np.random.default_rng(seed), max(1, int(share * size))
    X = rng.normal(size=(size, 3)) * 10 ** rng.uniform(-3, 2, (size, 1)) * [1, 1, seed % 2]
    ordering = Ordering(X, known, Draw(KERNELS["gneiting"], np.zeros(())), 5)
    assert sorted(ordering.order) == list(range(size))
    assert ordering.rank[:known].max() < ordering.head
    assert (ordering.neighbours[1:] < np.arange(1, size)[:, None]).all()
