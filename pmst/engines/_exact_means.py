"""What an engine's kriging misses of the exact mean, for stations on a regular clock.

The exact mean is k'α with α = K⁻¹r. The covariance is a short sum of products of a function of
space and one of time, so multiplying by K takes a few FFTs. Conjugate gradients then give α, with
the engine's precision as the preconditioner.

The FFTs are NumPy's. SciPy's start a pool of threads, in which a later fork can deadlock.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import fft
from scipy.fft import next_fast_len

from pmst._errors import FitWarning, warn
from pmst.engines._conjugate import conjugate_gradients
from pmst.engines._contract import Draw, Kernel, Kriging, Plan, lags_between
from pmst.engines._panel.layout import TOLERANCE, Layout
from pmst.engines._points import Points
from pmst.engines._skeleton import skeleton

_MOST_PRODUCTS = 100
_SAMPLED, _ITERATIONS, _CELLS = 300, 200, 200_000
# The products' error as a share of the smallest contrast's variance: to aim at, and to put up with.
_AIM, _BEARABLE = 1e-9, 1e-3
# The whitened residual's squared length. What kriging misses is left at about its root, as a share.
_SOLVED = 0.001


class Products(NamedTuple):
    """``C(h, u) ≈ sum(C(h, lags[r]) * series[r, u])``, for u from minus a reach to plus it."""

    lags: np.ndarray
    series: np.ndarray

    @classmethod
    def of(cls, draw: Draw, layout: Layout, reach: int) -> "Products | None":
        """By cross approximation on a sample of lags. None if other lags show it to be poor."""
        rng, sites = np.random.default_rng(0), layout.sites
        first, second = sites[rng.integers(len(sites), size=(2, 2 * _SAMPLED))]
        second[0], marks = first[0], draw.kernel.marks
        apart = np.reshape(lags_between(first.T, second.T, marks), (-1, len(first))).T
        apart[:, 2 * marks :] *= rng.permutation(np.geomspace(1e-3, 4, len(apart)) ** 0.5)[:, None]
        ladder = np.union1d(np.arange(min(reach, 100)), np.geomspace(1, reach, 300).round())
        lags = layout.step * np.union1d(-ladder, ladder)

        def table(space: np.ndarray, times: np.ndarray) -> np.ndarray:
            return draw.kernel.at([*space.T[..., None], times[None]])

        known, (sill, following) = table(apart, lags), table(apart[:1], layout.step * ladder[:2])[0]
        scale = sill - following + np.median(draw.noise)
        rows, columns = skeleton(known[:_SAMPLED], _AIM * scale, _MOST_PRODUCTS)
        core = known[np.ix_(rows, columns)]
        rebuilt = known[:, columns] @ np.linalg.lstsq(core, known[rows])[0]
        if not abs(rebuilt - known).max() < _BEARABLE * scale:
            return None
        every = layout.step * np.arange(-reach, reach + 1.0)
        return cls(lags[columns], np.linalg.lstsq(core, table(apart[rows], every))[0])

    def in_space(self, kernel: Kernel, places: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """An array (places, products × sites)."""
        space = lags_between(places.T[..., None, None], sites.T[:, None, None], kernel.marks)
        table = kernel.at([*space, self.lags[None, :, None]])
        return np.broadcast_to(table, (len(places), len(self.lags), len(sites))).reshape(
            len(places), -1
        )


class ExactMeans:
    """Universal kriging at one draw, from all the rows."""

    def __init__(self, plan: Plan, draw: Draw, layout: Layout, products: Products) -> None:
        self._plan, self._draw, self._layout, self._products = plan, draw, layout, products
        self._reach = reach = products.series.shape[1] // 2
        self._length = next_fast_len(2 * reach + 1, real=True)
        padded = np.pad(products.series, [(0, 0), (0, self._length - 2 * reach - 1)])
        self._spectra = fft.rfft(np.roll(padded, -reach, axis=1))[..., None]
        self._weighted, self._explained = np.empty((2, 0, 0))
        #: The exact mean of the trend's coefficients, less the engine's.
        self.shift = np.empty(0)

    @classmethod
    def of(cls, plan: Plan, draw: Draw, columns: np.ndarray) -> "ExactMeans | None":
        """None unless the plan's route has them; or with a warning, if they cannot be found."""
        if not plan.route.exact_means:
            return None
        layout = Layout(plan.X)
        # Targets may lie a quarter of the record outside it.
        products = Products.of(draw, layout, layout.shape[0] + layout.shape[0] // 4 + 10)
        if products and (means := cls(plan, draw, layout, products))._solve(columns):
            return means
        warn(
            "The kriging system of all rows could not be solved, as can happen for a smooth field "
            "without noise. The means come from neighbours instead, so maps may show seams. Add "
            "noise or a nugget.",
            FitWarning,
        )
        return None

    def _in_time(self, values: np.ndarray, margin: int) -> np.ndarray:
        """Each station's values under each series: (steps and both margins, products × sites)."""
        grid = fft.rfft(self._layout.spread(values), self._length, axis=0)
        steps = np.arange(-margin, self._layout.shape[0] + margin)
        parts = [fft.irfft(one * grid, self._length, axis=0)[steps] for one in self._spectra]
        return np.hstack(parts)

    def _solve(self, columns: np.ndarray) -> bool:
        """With D the trend's columns, the residual's covariance is K + DD'."""
        plan, draw, layout = self._plan, self._draw, self._layout
        table = plan.table(draw.kernel)
        space = self._products.in_space(draw.kernel, layout.sites, layout.sites)
        whole, design = plan.solve(table, draw.noise, plan.prepare(columns)), columns[:, 1:]
        weighted = whole.precision_times(whole.trend.combination)
        alpha, loadings = np.hsplit(weighted, [1])

        def covariance_times(values: np.ndarray) -> np.ndarray:
            field = (self._in_time(values[:, 0], 0) @ space.T).reshape(-1, 1)[layout.cell]
            return field + draw.noise[..., None] * values + design @ (design.T @ values)

        def precision_times(values: np.ndarray) -> np.ndarray:
            solution = plan.solve(table, draw.noise, plan.prepare(values))
            return solution.precision_times(np.ones((1, 1))) - loadings @ (loadings.T @ values)

        left = columns[:, :1] - covariance_times(alpha)
        more, sound = conjugate_gradients(
            covariance_times, precision_times, left, lambda _, size: size[0] < _SOLVED, _ITERATIONS
        )
        alpha = alpha + more
        self._weighted = self._in_time(alpha[:, 0], self._reach - layout.shape[0])
        self._explained = covariance_times(alpha) - design @ whole.trend.mean[:, None]
        self.shift = alpha[:, 0] @ design - whole.trend.mean
        return sound

    def missed(
        self, targets: np.ndarray, krige: Kriging, lay_out: Callable[[np.ndarray], Kriging]
    ) -> np.ndarray:
        """What to add to the means of `krige`, which is ``lay_out(targets)``, beside the `shift`.

        A target between steps, or far beyond the record, gets what is missed at the nearest step.
        """
        layout, margin = self._layout, self._reach - self._layout.shape[0]
        ticks = layout.ticks(targets[:, -1])
        steps = ticks.round().clip(-margin, layout.shape[0] - 1 + margin)
        if np.abs(ticks - steps).max(initial=0) > TOLERANCE:
            moved = np.column_stack([targets[:, :-1], layout.start + layout.step * steps])
            krige = lay_out(moved)
        places, place = Points(targets).places
        order, means = np.argsort(place, stable=True), np.empty(len(targets))
        size = max(1, _CELLS // self._weighted.shape[1])
        ends = np.searchsorted(place[order], np.arange(size, len(places), size))
        for part, rows in enumerate(np.split(order, ends)):
            some = places[part * size : (part + 1) * size]
            space = self._products.in_space(self._draw.kernel, some, layout.sites)
            times, time = np.unique(steps[rows].astype(int) + margin, return_inverse=True)
            means[rows] = (space @ self._weighted[times].T)[place[rows] - part * size, time]
        return means - krige(self._draw, self._explained)[0][:, 0]
