"""Put time stamps that are a little off a regular clock back on it."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pandas as pd

_HOUR, _DAY = 3600.0, 86_400.0
# A stamp may be off by this share of a step; dates by less than daylight saving's hour.
_SLACK, _MOST_SECONDS = 0.1, 3000.0
_SAMPLE = 50_000


@dataclass(frozen=True)
class Ticks:
    """Times within `slack` of ``phase + k * step`` are taken as that. Dates count in seconds."""

    step: float
    phase: float
    slack: float

    @classmethod
    def find(cls, times: pd.Series, site: np.ndarray, values: np.ndarray) -> Self | None:
        """The clock that stations miss a little. None if they keep it exactly, or have none."""
        t, dates = _numbers(times), times.dtype.kind == "M"
        if len(t) < 1.5 * (site.max() + 1):
            return None
        distinct, some = pd.unique(t), np.flatnonzero(site % (1 + len(t) // _SAMPLE) == 0)
        some = some[np.lexsort([t[some], site[some]])]
        t, site, gaps = t[some], site[some], np.diff(t[some])
        # A row that was downloaded twice may have two stamps, and is no step of the clock.
        news = np.abs(np.diff(values[some])) > 0.01 * values.std()
        onward = np.flatnonzero((np.diff(site) == 0) & news & (gaps > 0))
        families = [_round_steps(gap, dates) for gap in _usual_gaps(gaps[onward], site[onward])]
        centred = cache(lambda step: cls._centred(t, step, dates))
        for share in (1, 0.95):
            for steps in families:
                clocks = [centred(step) for step in steps]
                misses = [np.quantile(np.abs(clock._offsets(t)), share) for clock in clocks]
                for clock, miss in zip(clocks, misses, strict=True):
                    # A round step that drifts from the stamps gives way to one that does not.
                    fits = miss <= min(clock.slack, 1.5 * min(misses) + 1e-9 * clock.step)
                    if fits and not clock._blurs(t, site, onward):
                        return clock._if_needed(distinct, dates)
        return None

    def _blurs(self, t: np.ndarray, site: np.ndarray, onward: np.ndarray) -> bool:
        """Whether a station has a finer clock. Rows `onward` come just before a new reading."""
        near, rows = np.abs(self._offsets(t)) <= self.slack, np.bincount(site)
        if ((np.bincount(site, ~near) > 0.3 * rows) & (rows >= 10)).any():
            return True
        gaps = t[onward + 1] - t[onward]
        joined = near[onward] & near[onward + 1] & (gaps <= 2 * self.slack)
        share = (np.bincount(site[onward], joined, len(rows)) / np.maximum(rows, 10)).max()
        # A few replicates, stamped at odd moments, are no burst of readings.
        return bool(
            share > 0.75 or (share > 0.25 and gaps[joined].std() < 0.3 * gaps[joined].mean())
        )

    @classmethod
    def _centred(cls, t: np.ndarray, step: float, dates: bool) -> Self:
        rough = np.angle(np.exp(2j * np.pi * (t % step) / step).mean()) * step / (2 * np.pi)
        phase = rough + np.median(cls(step, rough, 0)._offsets(t))
        return cls(step, float(phase), min(_SLACK * step, _MOST_SECONDS if dates else np.inf))

    def _if_needed(self, distinct: np.ndarray, dates: bool) -> Self | None:
        """The clock with a round phase, if moving these times onto it is safe and of use."""
        offsets = self._offsets(distinct)
        near = np.abs(offsets) <= self.slack
        count = len(np.unique(np.round((distinct[near] - self.phase) / self.step)))
        spread = np.abs(offsets[near]).max()
        # A few times that all stations share may lie near a clock by chance.
        shown = count >= 20 or (count >= 5 and spread <= 0.02 * self.step)
        if count < 3 or not (count < near.sum() or (shown and spread > 1e-6 * self.step)):
            return None
        units = [_HOUR, 900, 60, 1, 1e-3] if dates else self.step / np.array([2, 10, 100])
        phases = [round(self.phase / u) * u for u in (self.step, *units) if u <= self.step]
        room = min(max(2 * spread, 0.02 * self.step), 2 * self.slack)
        phase = next((p for p in phases if abs(p - self.phase) <= room), self.phase)
        slack = abs(phase - self.phase) + min(max(2 * spread, 0.01 * self.step), self.slack * 1.001)
        return type(self)(self.step, float(phase), float(slack))

    def _offsets(self, t: np.ndarray) -> np.ndarray:
        return t - self.phase - np.round((t - self.phase) / self.step) * self.step

    def snap(self, times: pd.Series) -> pd.Series:
        """The times, each on its tick if that is near."""
        t = _numbers(times)
        near = np.abs(self._offsets(t)) <= self.slack
        ticks = self.phase + np.round((t - self.phase) / self.step) * self.step
        if times.dtype.kind != "M":
            return times.mask(near, ticks)
        dates = pd.DatetimeIndex(np.round(ticks * 1000).astype("int64").astype("M8[ms]"), tz="UTC")
        return times.dt.as_unit("us").mask(near, dates.tz_convert(times.dt.tz).as_unit("us").array)


def _numbers(times: pd.Series) -> np.ndarray:
    if times.dtype.kind != "M":
        return times.to_numpy(float)
    return times.to_numpy("datetime64[us]").astype("int64") / 1e6


def _usual_gaps(gaps: np.ndarray, site: np.ndarray) -> list[float]:
    """The gaps that stations keep, longest first, and then the parts that they may share."""
    usual: list[float] = []
    by_station = pd.Series(gaps).groupby(site)
    kept = np.concatenate([by_station.quantile(q, interpolation="lower") for q in (0.25, 0.9)])
    while len(kept) and len(usual) < 6:
        middle = np.quantile(kept, 0.25, method="lower")
        usual.append(float(gaps[np.abs(gaps / middle - 1) < 0.15].mean()))
        kept = kept[np.abs(kept / middle - 1) > 0.3]
    return sorted(
        {*usual, *(gap / parts for gap in usual[:2] for parts in (2, 3, 4))}, reverse=True
    )


def _round_steps(usual: float, dates: bool) -> list[float]:
    """Steps that a clock with about this one may have, the roundest first."""
    digits = [float(f"{usual:.{count}g}") for count in (1, 2, 3)]
    if not dates:
        steps = [*digits[:2], 1 / max(round(1 / usual), 1), digits[2], usual]
        return [float(step) for step in steps if abs(step / usual - 1) < 0.03]
    if usual > 0.97 * _DAY:
        # Weeks and months fall on whole days, and across daylight saving on whole hours.
        return [_DAY, _HOUR]
    steps = [*(round(usual / unit) * unit for unit in (_HOUR, 60, 5, 1)), digits[1]]
    return [float(s) for s in steps if abs(s / usual - 1) < 0.03] + [_HOUR] * (usual > 1.5 * _HOUR)
