"""The panel engine's settings and layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmst import _memory
from pmst._errors import DataError
from pmst.engines._contract import Draw, Engine, Kriging, Plan
from pmst.engines._holdout import Errors, by_downdating, by_kriging
from pmst.engines._panel.history import History, Past
from pmst.engines._panel.kriging import PanelKriging
from pmst.engines._panel.latent import UnknownCells
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.solution import Filters, PanelDesign, PanelSolution, noise_by_window
from pmst.engines._panel.sparse import SparsePanelPlan
from pmst.engines._panel.windows import Nodes

# By default the matrix that is factorised has at most about this many rows.
_BUDGET = 700
_MOST_STATIONS, LEAST_COVER = 200, 0.7


def is_large(layout: Layout) -> bool:
    """Whether there are too many stations, or too many gaps, to condition on all the stations."""
    many = layout.shape[1] > _MOST_STATIONS
    return many or (layout.shape[1] > 20 and layout.observed.mean() < LEAST_COVER)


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
        station nearby, and not on all stations. With no settings given, that is done with 60 terms
        beyond 200 stations, or beyond 20 if more than 30% of the cells are gaps.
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
        layout = Layout(X, step)
        if self.neighbors or (self == Panel() and not pilot.noise.ndim and is_large(layout)):
            return self._sparse(X, pilot, layout)
        steps, stations = layout.shape
        room = max(6, _BUDGET // stations) - 1
        lags = self.lags or int(np.clip(round(0.4 * room), 2, 7))
        windows = self.windows
        if windows is None:
            enough = np.ceil(np.log(steps / (lags + 1)) / np.log(1.5))
            windows = int(np.clip(enough, 0, max(3, room - lags)))
        count = min(steps, 1 + lags + windows)
        unknown = steps * stations - (0 if pilot.noise.ndim else len(X))
        band = unknown / steps * min(steps, lags + 1)
        _memory.require(
            8.0 * count * stations * (8 * count * stations + 3 * steps)
            + 16.0 * count**3 * (1 + stations**2 / count)
            + 32.0 * unknown * band,
            f"The panel engine on {stations:,} stations and {steps:,} steps",
            "Use engine='vecchia', or fewer lags and windows.",
        )
        return PanelPlan(Panel(lags, windows), X, pilot, Past(layout, lags, windows))

    def _sparse(self, X: np.ndarray, pilot: Draw, layout: Layout) -> SparsePanelPlan:
        if pilot.noise.ndim:
            raise DataError(
                "Panel(neighbors=...) needs one noise level for all rows. Use engine='vecchia'."
            )
        (steps, stations), lags, wanted = layout.shape, self.lags or 3, self.neighbors or 60
        enough = max(0, int(np.ceil(np.log(steps / (lags + 1)) / np.log(2.2))))
        windows, width = enough if self.windows is None else self.windows, min(wanted, len(X))
        _memory.require(
            100.0 * min(steps, 1 + lags + windows) * steps * stations + 100.0 * stations * width**2,
            f"The panel engine on {stations:,} stations and {steps:,} steps",
            "Use fewer neighbors, or a shorter period.",
        )
        past = Past(layout, lags, windows)
        return SparsePanelPlan(Panel(lags, windows, wanted), X, pilot, past, wanted)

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
        return self._kriging.at(targets, until)

    def without(self, rows: np.ndarray) -> tuple[Plan, np.ndarray]:
        kept = np.setdiff1d(np.arange(len(self.X)), rows)
        return self.engine._plan(self.X[kept], self.pilot.take(kept), self.past.layout.step), kept

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: np.ndarray
    ) -> Errors:
        site = self.past.layout.site
        sizes = np.bincount(site)
        if any(np.ptp(site[rows]) or len(rows) != sizes[site[rows[0]]] for rows in folds):
            return by_kriging(self, folds, draws, columns)
        return by_downdating(self, folds, draws, columns, self._kriging.from_other_stations())
