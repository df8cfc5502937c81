"""Vecchia and kriging on scattered points, where an isotropic kernel is interpolated."""

import numpy as np
import pytest

from pmst.engines import Vecchia, choose_neighbours
from pmst.engines._contract import Draw
from pmst.engines._neighbours.kriging import neighbour_kriging
from tests import brute


def isotropic(profile):
    return brute.Kernel(lambda h, u: profile(brute.norm(h), np.abs(u)), isotropic=True)


def gneiting(scale):
    return brute.Kernel(
        lambda h, u: brute.gneiting([scale * lag for lag in h], u / scale), isotropic=True
    )


RNG = np.random.default_rng(0)
X = RNG.uniform(0, [400, 400, 20], (2100, 3))
# Some rows share a place, some a time, and two share both.
X[:100, :2], X[200:300, 2], X[400] = X[100:200, :2], X[300:400, 2], X[401]
DATA = RNG.normal(size=(len(X), 2))
PILOT = Draw(gneiting(10), RNG.uniform(0.02, 0.05, len(X)))
SMOOTH = isotropic(lambda h, u: np.exp(-((h / 150) ** 2) - (u / 8) ** 2))


@pytest.fixture(scope="module")
def plan():
    return Vecchia(36)._plan(X, PILOT)


def log_density(plan, draw):
    """The sum of each row's log density given its neighbours, from the kernel itself."""
    total = 0
    for members in plan.sets.members:
        rows = plan.order[members[members < len(X)]]
        K = brute.matrix(draw.kernel, X[rows], draw.noise[rows])
        last = np.arange(len(rows)) == len(rows) - 1
        mean, cov = brute.conditional(K, DATA[rows, 0], np.flatnonzero(~last), [len(rows) - 1])
        total -= (
            np.log(2 * np.pi * cov[0, 0]) + (DATA[rows[-1], 0] - mean[0]) ** 2 / cov[0, 0]
        ) / 2
    return total


def test_the_interpolated_density_holds_far_from_the_pilot(plan):
    assert len(plan.lags[0]) < 80_000
    draw = PILOT._replace(kernel=gneiting(2))
    found = plan.solve_at(draw, plan.prepare(DATA[:, :1])).trend.log_density(len(X))
    assert found == pytest.approx(log_density(plan, draw), rel=1e-6)


def test_the_gradient_in_the_nodes_matches_finite_differences(plan):
    table, data = plan.table(PILOT.kernel), plan.prepare(DATA)
    solution = plan.solve(table, PILOT.noise, data)
    step = 1e-7 * np.random.default_rng(1).normal(size=table.shape)
    up, down = (plan.solve(table + s, PILOT.noise, data).trend for s in (step, -step))
    change = up.log_density(len(X)) - down.log_density(len(X))
    slope = solution.gradient(solution.trend.square)[0]
    assert np.vdot(slope, step) == pytest.approx(change / 2, rel=1e-5)


@pytest.mark.parametrize(
    "draw",
    [
        Draw(SMOOTH, np.full(len(X), 1e-5)),
        Draw(isotropic(lambda h, u: np.exp(-h / 99) * np.cos(9 * u)), PILOT.noise),
        Draw(brute.KERNELS["lagrangian"], PILOT.noise),
    ],
    ids=["smooth and quiet", "periodic", "not isotropic"],
)
def test_a_kernel_that_no_grid_can_follow_is_evaluated_at_every_pair(draw):
    plan = Vecchia(36)._plan(X, draw)
    found = plan.solve_at(draw, plan.prepare(DATA[:, :1])).trend.log_density(len(X))
    assert found == pytest.approx(log_density(plan, draw), rel=1e-9)


@pytest.mark.parametrize("pilot", [PILOT, Draw(SMOOTH, np.array(1e-6))], ids=["rough", "smooth"])
def test_neighbours_chosen_from_a_grid_leave_as_little_variance(pilot):
    targets, left = X[500:540] + np.array([3, 3, 0.1]), []
    for kernel in (pilot.kernel, brute.Kernel(pilot.kernel.formula)):
        chosen = choose_neighbours(X, pilot._replace(kernel=kernel), targets, np.full(40, 2100), 12)
        for target, rows in zip(targets, chosen, strict=True):
            noise = np.append(np.broadcast_to(pilot.noise, len(X))[rows], 0)
            K = brute.matrix(kernel, np.vstack([X[rows], target]), noise)
            left.append(1 / np.linalg.inv(K)[-1, -1])
    np.testing.assert_allclose(left[:40], left[40:], rtol=0.01)


@pytest.fixture(scope="module")
def tracks():
    """Close rows along 24 straight passes, and targets between them."""
    rng, along = np.random.default_rng(2), np.linspace(0, 1, 100)[:, None, None]
    starts = rng.uniform(0, [400, 400, 4], (24, 3))
    moves = rng.normal(0, [100, 100, 0.01], (24, 3))
    return (starts + along * moves).reshape(-1, 3), rng.uniform(0, [400, 400, 4], (60, 3))


def test_kriging_between_dense_tracks_is_close_to_exact(tracks):
    (rows, targets), kernel = tracks, isotropic(lambda h, u: np.exp(-h / 100) / (1 + u))
    draw = Draw(kernel, np.array(1e-3))
    cross = kernel.between(rows, targets)
    exact = 1 - (cross * np.linalg.solve(brute.matrix(kernel, rows, draw.noise), cross)).sum(axis=0)
    variance = neighbour_kriging(rows, draw, targets, None, 50)(draw, np.ones((len(rows), 1)))[1]
    # The excess variance is the mean squared gap between the two predictions.
    assert 0 <= np.sqrt(np.mean(variance / exact - 1)) < 0.1


def test_a_target_is_kriged_alike_in_any_company(tracks):
    (rows, targets), draw = tracks, Draw(PILOT.kernel, np.array(0.01))
    y, until = np.sin(rows[:, :1]), np.where(np.arange(len(targets)) % 2, targets[:, -1], 9)
    whole, part = (
        neighbour_kriging(rows, draw, targets[some], until[some], 50)(draw, y)[0]
        for some in (slice(None), slice(0, 20, 2))
    )
    np.testing.assert_allclose(part, whole[:20:2], atol=1e-10)
