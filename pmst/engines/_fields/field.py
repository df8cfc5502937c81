"""A field at known and at wanted points, as a sum of terms: a factor in space × a root in time.

The known points' values follow from the white noise at the head of each factor. That is all that
data can tell of, and the wanted points need only some more.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmst.engines._contract import Draw
from pmst.engines._fields.ordering import Factor, Ordering, distinct
from pmst.engines._fields.series import CONSTANT, DenseRoot, FourierRoot, root_in_time
from pmst.engines._fields.spectra import Spectra, Timeline
from pmst.engines._parts import Part, parts_of, split
from pmst.engines._points import Points

# In space alone; and in space and time together, where a point has more sides.
_NEIGHBOURS = 30, 45
#: Places × times are simulated whole if they are at most so many for each point.
FULLEST = 200
# The series that show a spectrum, and the pairs of places at which a kernel is evaluated at once.
_SERIES, _PAIRS = 200, 2000

#: For each term, its white noise: the head's nodes × draws × coefficients.
White = list[np.ndarray]


class _Positions(NamedTuple):
    """Points by their `node` in an ordering and their position among some `steps` of time."""

    node: np.ndarray
    time: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, node: np.ndarray, steps: np.ndarray) -> "_Positions":
        return cls(node, *np.unique(steps, return_inverse=True)[::-1])


class _Ordered(NamedTuple):
    """An ordering, and each point's node in it."""

    ordering: Ordering
    node: np.ndarray


class _Layer:
    """One part on its nodes. With a `clock` they are places, and the part has several terms."""

    def __init__(
        self,
        part: Part,
        nodes: _Ordered,
        times: np.ndarray,
        known: int,
        clock: Timeline | None = None,
    ) -> None:
        self.part, self.ordering, self.head = part, nodes.ordering, nodes.ordering.head
        steps = (clock.steps(times) if clock else np.zeros(len(times), int))[: len(nodes.node)]
        pairs = zip(np.split(nodes.node, [known]), np.split(steps, [known]), strict=True)
        self.rows, self.targets = (_Positions.of(*pair) for pair in pairs)
        self.spectra = clock and Spectra(nodes.ordering, clock, part.marks)

    def terms(self, draw: Draw) -> Iterator[tuple[Factor, DenseRoot | FourierRoot]]:
        part, lags = replace(self.part, kernel=draw.kernel), self.ordering.lags
        if not self.spectra:
            yield self.ordering.factor(part.at(lags)), CONSTANT
            return
        found = self.spectra.terms(Draw(part, draw.noise))
        pieces = np.array_split(np.hstack(lags), 1 + len(lags[0]) // _PAIRS)
        values = (part.at([*one.T[:-1, :, None], found.lags[None]]) for one in pieces)
        tables = np.vstack([one @ found.weights for one in values])
        steps, real = (self.rows.steps, self.targets.steps), np.isrealobj(tables)
        for table, power in zip(tables.T, found.powers, strict=True):
            yield self.ordering.factor(table), root_in_time(power, steps, real, found.scale)


class FieldLayout:
    """Lays out a stationary field at the rows X and the targets, for draws like the `pilot`.

    If the targets stand for `areas`, they get nothing of what belongs to single places.
    """

    def __init__(self, X: np.ndarray, targets: np.ndarray, pilot: Draw, areas: bool) -> None:
        self._X, self._known, self._areas = np.vstack([X, targets]), len(X), areas
        self._pilot, self._nodes = pilot, dict[tuple[bool, ...], _Ordered]()
        #: A row at each distinct time.
        self.instants = np.unique(X[:, -1], return_index=True)[1]
        self.sizes, clock = (len(X), len(targets)), Timeline.of(self._X, pilot)
        grids = (len(Points(one).places[0]) * len(np.unique(one[:, -1])) for one in (X, targets))
        self._clock = clock if sum(grids) <= FULLEST * len(self._X) else None
        self.layers = [one for part in parts_of(self._X, pilot.kernel) for one in self._lay(part)]

    @property
    def on_grid(self) -> bool:
        """Whether all terms are separable."""
        return all(layer.spectra or layer.part.lasts for layer in self.layers)

    def _lay(self, part: Part) -> list[_Layer]:
        where = self._X[:, -1], self._known
        if part.lasts:
            return [_Layer(part, self._on(part, True, False), *where)]
        if self._clock:
            layer = _Layer(part, self._on(part, True, False), *where, self._clock)
            if layer.spectra and layer.spectra.terms(Draw(part, self._pilot.noise)).sound:
                return [layer]
        parts = [part] if part.local else split(self._X, part, "space")
        return [_Layer(one, self._on(one, not one.everywhere, True), *where) for one in parts]

    def _on(self, part: Part, space: bool, time: bool) -> _Ordered:
        """The distinct places, times, or both."""
        if (key := (part.local, space, time)) not in self._nodes:
            marks, X = part.marks, self._X[: self._known if part.local and self._areas else None]
            keep = np.r_[np.ones(marks), np.full(X.shape[1] - marks - 1, space), time]
            points, node, known = distinct(X * keep, self._known)
            count = _NEIGHBOURS[bool(space and time and np.ptp(X[:, -1]))]
            if part.local:
                count = min(count, int(np.bincount(Points(points[:, marks:]).places[1]).max()) - 1)
            # Parts that share their places share their neighbours too.
            guide = part if time else Part(part.kernel, part.extents, part.space)
            ordering = Ordering(points, known, Draw(guide, np.zeros(())), count)
            self._nodes[key] = _Ordered(ordering, ordering.rank[node])
        return self._nodes[key]


class Field:
    """The field of a layout, at one draw of the parameters."""

    def __init__(self, layout: FieldLayout, draw: Draw) -> None:
        self._sizes, self._instants = layout.sizes, layout.instants
        self._layers = [(layer, list(layer.terms(draw))) for layer in layout.layers]
        each = [(one.head, len(f.sds), *r.widths) for one, own in self._layers for f, r in own]
        #: About how many numbers one draw takes, at the rows and at the targets.
        self.numbers = np.array([[a * c, b * d] for a, b, c, d in each]).sum(axis=0) + layout.sizes

    def white(self, count: int, rng: np.random.Generator) -> White:
        """The noise for so many draws at the rows."""
        return [
            _normal(np.empty((layer.head, count, root.widths[0]), factor.weights.dtype), rng)
            for layer, terms in self._layers
            for factor, root in terms
        ]

    def at_rows(self, white: White) -> np.ndarray:
        """Rows × draws. The noise is overwritten."""
        return self._values(white, False, None)

    def at_targets(self, white: White, rng: np.random.Generator | None) -> np.ndarray:
        """Targets × draws: given the rows' noise, a draw, or without `rng` the mean."""
        return self._values(white, True, rng)

    def _values(self, white: White, wanted: bool, rng: np.random.Generator | None) -> np.ndarray:
        count, given = white[0].shape[1], iter(white)
        found = np.zeros((self._sizes[wanted], count))
        for layer, terms in self._layers:
            cells, grid = layer.targets if wanted else layer.rows, None
            for (factor, root), own in zip(terms, given, strict=False):
                if not len(cells.node):
                    continue
                if wanted:
                    known, own = own, np.zeros((len(factor.sds), count, root.widths[1]), own.dtype)
                    own[: layer.head] = known[..., : root.widths[1]]
                    if rng:
                        _normal(own[layer.head :], rng)
                values = root.times(factor.times(own).reshape(-1, own.shape[2]), wanted)
                grid = values if grid is None else np.add(grid, values, out=grid)
            if grid is not None:
                found += grid.reshape(-1, count, grid.shape[1])[cells.node, :, cells.time]
        return found

    def separable(self, patterns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, list]:
        """For a layout that is `on_grid`: each term's share of some patterns in space and in time.

        That is the variance of each column of `patterns` (terms × columns), which are given at one
        of the `rows` for each place, and some series at the rows' distinct times.
        """
        rng, variances, series = np.random.default_rng(0), [], []
        for layer, terms in self._layers:
            for factor, root in terms:
                loads = np.zeros((layer.head, patterns.shape[1]), factor.weights.dtype)
                loads[layer.rows.node[rows]] = patterns
                variances.append(np.square(abs(factor.transposed_times(loads))).sum(axis=0))
                white = _normal(np.empty((_SERIES, root.widths[0]), loads.dtype), rng)
                series.append(root.times(white, False)[:, layer.rows.time[self._instants]])
        return np.array(variances), series

    def from_rows(self, values: np.ndarray) -> White:
        """The adjoint of `at_rows`."""
        white, count = [], values.shape[1]
        for layer, terms in self._layers:
            node, time, steps = layer.rows
            cell = (node[:, None] * count + np.arange(count)) * len(steps) + time[:, None]
            grid = np.bincount(cell.ravel(), values.ravel(), layer.head * count * len(steps))
            for factor, root in terms:
                own = root.transposed_times(grid.reshape(-1, len(steps)))
                white.append(factor.transposed_times(own.reshape(layer.head, count, -1)))
        return white


def _normal(out: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rng.standard_normal(out=out.view(float))
    return out
