"""The panel engine's settings and layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmst import _memory
from pmst._errors import DataError
from pmst.engines._contract import Columns, Draw, Engine, Kriging, Plan
from pmst.engines._holdout import Errors, by_downdating, by_kriging
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, neighbour_kriging
from pmst.engines._panel import costs
from pmst.engines._panel.history import History, Past, seasonal_edges
from pmst.engines._panel.kriging import PanelKriging
from pmst.engines._panel.latent import UnknownCells
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.solution import Filters, PanelDesign, PanelSolution, noise_by_window
from pmst.engines._panel.sparse import SparsePanelPlan
from pmst.engines._panel.windows import Nodes


@dataclass(frozen=True)
class Panel(Engine):
    """Condition each time step on a summary of the past: for fixed stations on a regular clock.

    The summary is the recent steps, and each station's means over ever longer windows before
    them. Gaps are integrated out.

    Parameters
    ----------
    lags : int, optional
        The number of recent steps: by default 7, or as few as 2 with many stations. With one
        fewer than there are steps, the engine is exact.
    windows : int, optional
        The number of older windows: by default enough for each to be half as long again as the
        last, or fewer with many stations.
    neighbors : int, optional
        Condition each station on about this many terms, each a recent value or a window mean of a
        station nearby, and not on all stations. With no settings given, that is done with about 60
        terms where it is much quicker: from about 160 stations, or fewer with many gaps.
    """

    name = "panel"
    lags: int | None = None
    windows: int | None = None
    neighbors: int | None = None

    def __post_init__(self) -> None:
        self._check_count("lags", 1)
        self._check_count("windows", 0)
        self._check_count("neighbors", 1)

    def __repr__(self) -> str:
        sparse = f", neighbors={self.neighbors}" if self.neighbors else ""
        return f"Panel(lags={self.lags}, windows={self.windows}{sparse})"

    def _plan(self, X: np.ndarray, pilot: Draw, step: float | None = None) -> Plan:
        layout = Layout(X, step, pilot.kernel.marks)
        by_row, (steps, stations) = pilot.noise.ndim > 0, layout.shape
        periods = pilot.kernel.periods
        dense, stencils = costs.expected(layout, by_row, periods)
        if self.neighbors or (self == Panel() and stencils.burden < dense.burden):
            return self._sparse(X, pilot, layout)
        lags, windows = costs.dense_settings(layout, self.lags, self.windows)
        every = windows + len(seasonal_edges(layout, periods, windows))
        _memory.require(
            costs.dense_cost(layout, lags, every, by_row)[1],
            f"The panel engine on {stations:,} stations and {steps:,} steps",
            "Use engine='vecchia', or fewer lags and windows.",
        )
        return PanelPlan(Panel(lags, windows), X, pilot, Past(layout, lags, windows, periods))

    def _sparse(self, X: np.ndarray, pilot: Draw, layout: Layout) -> SparsePanelPlan:
        if pilot.noise.ndim:
            raise DataError(
                "Panel(neighbors=...) needs one noise level for all rows. Use engine='vecchia'."
            )
        steps, stations = layout.shape
        wanted = self.neighbors or costs.stencil_terms(layout, pilot.kernel.periods)
        lags, windows = costs.stencil_settings(layout, self.lags, self.windows)
        past = Past(layout, lags, windows, pilot.kernel.periods)
        _memory.require(
            costs.stencil_bytes(layout, lags, len(past.windows) - lags - 1, wanted),
            f"The panel engine on {stations:,} stations and {steps:,} steps",
            "Use fewer neighbors, or a shorter period.",
        )
        return SparsePanelPlan(Panel(lags, windows, wanted), X, pilot, past)

    def _richer(self) -> "Panel":
        if self.neighbors:
            return Panel((self.lags or 3) + 1, (self.windows or 0) + 2, 2 * self.neighbors)
        return Panel(2 * (self.lags or 7), 2 * (self.windows or 3))


class PanelPlan(Plan):
    """The grid, its windows, and the cells to integrate out."""

    engine: Panel

    def __init__(self, engine: Panel, X: np.ndarray, pilot: Draw, past: Past) -> None:
        self.engine, self.X, self.pilot, self.past = engine, X, pilot, past
        layout = past.layout
        # Finer than the pilot needs, since the sampler moves away from it.
        nodes = Nodes(layout, pilot, dense=2 * past.lags + 1, coarsest=1.25)
        self.lags = nodes.table_lags()
        weights = nodes.between(past.windows) / np.outer(past.lengths, past.lengths)[..., None]
        unknown = ~layout.observed | (pilot.noise.ndim > 0)
        self.design = PanelDesign(past, weights, UnknownCells.of(unknown, past.lags, past.group))

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> History:
        return History(self.past, columns, self.design.cells.touched() if repeated else None)

    def solve(self, table: np.ndarray, noise: np.ndarray, data: History) -> PanelSolution:
        return PanelSolution(self.design, table, noise, data)

    def simulate(
        self, table: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        past, (steps, stations) = self.past, self.past.layout.shape
        least = noise.min()
        filters = Filters(self.design, table, noise_by_window(past, least)).by_group
        scales = [np.linalg.inv(white[:, :stations]) for white in filters]
        sums = np.zeros((steps + 1, stations))
        for t, k in enumerate(past.group):
            low, high = t + past.windows[1 : k + 1].T
            means = (sums[high] - sums[low]) / past.lengths[1 : k + 1, None]
            error = rng.standard_normal(stations) - filters[k][:, stations:] @ means.ravel()
            sums[t + 1] = sums[t] + scales[k] @ error
        field = np.diff(sums, axis=0).ravel()[past.layout.cell]
        return field + np.sqrt(noise - least) * rng.standard_normal(len(field))

    @cached_property
    def _kriging(self) -> PanelKriging:
        return PanelKriging(self.X, self.past, self.pilot)

    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        if self.pilot.kernel.periods:
            # Long windows would average a cycle away.
            return neighbour_kriging(self.X, self.pilot, targets, until, 2 * KRIGING_NEIGHBOURS)
        return self._kriging.at(targets, until)

    def without(self, rows: np.ndarray) -> tuple[Plan, np.ndarray]:
        kept = np.setdiff1d(np.arange(len(self.X)), rows)
        return self.engine._plan(self.X[kept], self.pilot.take(kept), self.past.layout.step), kept

    def restricted(self, kept: np.ndarray) -> Plan:
        pilot, past = self.pilot.take(kept), self.past.restricted(kept)
        return PanelPlan(self.engine, self.X[kept], pilot, past)

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> Errors:
        if not self.past.layout.are_stations(folds):
            return by_kriging(self, folds, draws, columns)
        return by_downdating(self, folds, draws, columns, self._kriging.from_other_stations())
