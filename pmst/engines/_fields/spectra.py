"""A covariance on places × times as a short sum of separable terms, each positive definite.

At each frequency in time, a kernel's spectrum is a covariance in space. It changes slowly with
the frequency, and so is interpolated between a few. For a field that moves it is complex.
"""

from typing import NamedTuple

import numpy as np
from numpy import fft
from scipy.fft import next_fast_len

from pmst.engines._contract import Draw, lags_between
from pmst.engines._fields.ordering import Ordering
from pmst.engines._skeleton import skeleton

# Interpolation may miss this share of the variogram in space, at any distance and frequency.
_TOLERANCE = 0.03
# The spectrum is that of so many records' lengths, within these numbers of steps.
_RECORDS, _LONGEST = 64, 2**20
_PAIRS, _MOST_LAGS, _MOST_TERMS = 300, 100, 100
# Times that keep to no clock are moved to one of so many steps, if the field hardly notices.
_FINE_STEPS, _UNNOTICED = 2**13, 0.01


class Timeline(NamedTuple):
    """Times as whole numbers of a `step`, from a `start`. There are `length` steps."""

    start: float
    step: float
    length: int

    @classmethod
    def of(cls, X: np.ndarray, draw: Draw) -> "Timeline | None":
        """None for a single time, and for times that no short clock can hold."""
        times = np.unique(X[:, -1])
        if len(times) < 2:
            return None
        span, most = np.ptp(times), min(max(2 * _FINE_STEPS, 4 * len(times)), _LONGEST // 4)
        for share in range(1, 32):
            ticks = (
                (times - times[0]) / span * (count := round(share * span / np.diff(times).min()))
            )
            if count < most and abs(ticks - ticks.round()).max() < 1e-4:
                return cls(times[0], span / count, count + 1)
        lags = np.array([0, span / _FINE_STEPS, np.median(np.diff(times))])
        sill, close, usual = draw.kernel.around(X[0], [*np.zeros((X.shape[1] - 1, 3)), lags])
        if sill - close > _UNNOTICED * (sill - usual + min(np.median(draw.noise), sill)):
            return None
        return cls(times[0], span / _FINE_STEPS, _FINE_STEPS + 1)

    def steps(self, times: np.ndarray) -> np.ndarray:
        """The nearest step to each time."""
        return np.rint((times - self.start) / self.step).astype(np.int64)


class SeparableSum(NamedTuple):
    """Term j is ``C(h, lags) @ weights[:, j]`` in space, and has ``powers[j]`` in time.

    `scale` is the least variance that matters. Unless `sound`, the terms may miss the tolerance.
    """

    lags: np.ndarray
    weights: np.ndarray
    powers: np.ndarray
    scale: float
    sound: bool


class Spectra:
    """Finds the terms of any kernel, from a sample of the pairs in an `ordering` of places."""

    def __init__(self, ordering: Ordering, clock: Timeline, marks: int) -> None:
        points, rng = ordering.points, np.random.default_rng(0)
        later = np.geomspace(1, len(points), _PAIRS).astype(int) - 1
        later[::2] = rng.integers(len(points), size=len(later[::2]))
        near = np.column_stack([ordering.neighbours[later], later])
        earlier = near[np.arange(_PAIRS), rng.integers(near.shape[1], size=_PAIRS)]
        first, second = points[np.r_[later, later, earlier]], points[np.r_[earlier, later, earlier]]
        apart = np.column_stack(lags_between(first.T, second.T, marks))
        self._apart, pairs = np.unique(apart[:, :-1], axis=0, return_inverse=True)
        self._pairs, self._step = pairs.reshape(3, -1), clock.step
        self._reach = next_fast_len(min(_RECORDS * clock.length, _LONGEST) // 2, real=True)
        # Waves that are many records long look alike, and are taken together.
        self._lowest = max(1, self._reach // (8 * clock.length))

    def terms(self, draw: Draw) -> SeparableSum:
        """Those of this kernel."""
        reach = self._reach

        def table(rows: np.ndarray | slice, steps: np.ndarray) -> np.ndarray:
            return draw.kernel.at([*self._apart[rows].T[..., None], self._step * steps[None]])

        ladder = np.union1d(np.arange(min(reach, 60)), np.geomspace(1, reach, 100).round())
        ahead, behind = table(slice(None), ladder), table(slice(None), -ladder)
        sill, following = ahead[self._pairs[1], :2].mean(axis=0)
        real = abs(ahead - behind).max() <= 1e-12 * sill
        known = ahead if real else np.hstack([ahead, behind])
        rows, columns = skeleton(known, 1e-9 * sill, _MOST_LAGS)
        core = known[np.ix_(rows, columns)]
        # The kernel at every sampled pair follows from that at a few, at any lag in time.
        spread = np.linalg.lstsq(core.T, known[:, columns].T)[0].T
        spectra = _spectra(table(rows, np.arange(-reach * (not real), reach + 1.0)), real)
        power = (spread[self._pairs[1]].mean(axis=0) @ spectra).real.clip(0)
        spectra[:, self._lowest] = spectra[:, : self._lowest + 1].sum(axis=1)
        scale = sill - following + min(np.median(draw.noise), sill) + 1e-6 * sill
        tried = _frequencies(power, self._lowest, 1e-4 * scale / reach)
        shapes = spectra[:, tried] / (spread[self._pairs[1]].mean(axis=0) @ spectra[:, tried]).real
        nodes, positions = _nodes(*self._profiles(spread @ shapes))
        position = np.interp(np.arange(reach + 1), tried, positions)
        powers = power * np.maximum(1 - abs(position - np.arange(len(nodes))[:, None]), 0)
        return SeparableSum(
            self._step * np.r_[ladder, -ladder][columns],
            np.linalg.lstsq(core, shapes[:, nodes])[0],
            powers,
            scale,
            len(columns) < _MOST_LAGS and len(nodes) < _MOST_TERMS,
        )

    def _profiles(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What must be matched at each frequency (columns), and how closely."""
        cross, first, second = shapes[self._pairs]
        sills = (first.real + second.real) / 2
        variogram = sills - cross.real
        sizes = abs(variogram) + 1e-4 * abs(sills) + 1e-9
        if np.isrealobj(shapes):
            return np.vstack([variogram, sills]), np.vstack([sizes, abs(sills) + 1e-9])
        others = [abs(sills) + 1e-9, np.sqrt(sizes * abs(sills)) + 1e-9]
        return np.vstack([variogram, sills, cross.imag]), np.vstack([sizes, *others])


def _spectra(series: np.ndarray, even: bool) -> np.ndarray:
    """The power at each frequency from 0, of series at the lags from 0 if `even`, or on both sides.

    Bohman's taper is itself a covariance, and so keeps the spectrum positive.
    """
    series = np.hstack([series[:, :0:-1], series]) if even else series
    reach = series.shape[1] // 2
    x = abs(np.linspace(-1, 1, 2 * reach + 1))
    tapered = series * ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi)
    spectra = fft.rfft(fft.ifftshift(tapered[:, :-1], axes=1), norm="forward")
    spectra[:, 1:-1] *= 2
    return spectra.real.copy() if even else spectra


def _frequencies(power: np.ndarray, lowest: int, least: float) -> np.ndarray:
    """Where the shape in space is looked at: all over, and closely where the power changes."""
    index = np.arange(lowest, len(power))
    if not len(index := index[power[lowest:] > least]):
        return np.array([lowest])
    steps = abs(np.diff(np.log(power[index]), prepend=np.log(power[index[0]]))) / 0.3
    travelled = np.cumsum(steps) + np.log(index) / 0.15 + 40 * index / len(power)
    return index[np.union1d(np.unique(travelled.astype(int), return_index=True)[1], len(index) - 1)]


def _nodes(profiles: np.ndarray, sizes: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Columns between which the others can be interpolated, and each column's position among them.

    Each stretch is made as long as the tolerance allows.
    """
    count = profiles.shape[1]
    nodes, positions = [0], np.zeros(count)
    if (abs(profiles - profiles[:, :1]) < 0.2 * _TOLERANCE * sizes).all():
        return nodes, positions

    def between(start: int, end: int) -> np.ndarray | None:
        part = slice(start, end + 1)
        offsets = (profiles[:, part] - profiles[:, [start]]) / sizes[:, part]
        chord = (profiles[:, [end]] - profiles[:, [start]]) / sizes[:, part]
        shares = ((offsets * chord).sum(axis=0) / ((chord**2).sum(axis=0) + 1e-300)).clip(0, 1)
        return shares if abs(offsets - shares * chord).max() <= _TOLERANCE else None

    while (start := nodes[-1]) < count - 1:
        end, beyond, shares = start + 1, count, np.array([0.0, 1.0])
        trial = count - 1
        while end < trial:
            if (found := between(start, trial)) is None:
                beyond = trial
            else:
                end, shares = trial, found
            trial = (end + beyond) // 2
        positions[start : end + 1] = len(nodes) - 1 + shares
        nodes.append(end)
    return nodes, positions
