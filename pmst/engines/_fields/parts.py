"""Split a covariance into independent fields, by its values just beside lag zero and far away.

Neighbours can carry one field's correlation to every distance, but not that of a sum of fields
that each live on something else: places, times, or a place's own history.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmst.engines._contract import Kernel, Lags

# As multiples of the points' extent: the lag just beside zero, and an endless one.
_BESIDE, _ENDLESS = 1e-12, 1e12
# A part with less of the variance is rounding error.
_NEGLIGIBLE = 1e-6

#: A sum of signs × a kernel's values. In space they are taken at the "own" lag, "beside" it if it
#: is zero, or "far" away. In time they are at the "own" lag or a "far" one.
Signs = tuple[tuple[str, int], ...]

_OWN: Signs = (("own", 1),)
_FAR: Signs = (("far", 1),)
_BESIDE_ZERO: Signs = (("beside", 1),)


def _less(whole: Signs, part: Signs) -> Signs:
    return (*whole, *((where, -sign) for where, sign in part))


@dataclass(frozen=True)
class Part(Kernel):
    """One of a kernel's fields. `extents` are those of the points, in space and in time."""

    kernel: Kernel
    extents: tuple[float, float]
    space: Signs = _OWN
    time: Signs = _OWN
    stationary: bool = True

    @property
    def marks(self) -> int:
        return self.kernel.marks

    @property
    def isotropic(self) -> bool:
        return self.kernel.isotropic

    @property
    def periods(self) -> tuple[float, ...]:
        return self.kernel.periods * (not self.lasts)

    @property
    def lasts(self) -> bool:
        """Whether it is the same at all times."""
        return self.time == _FAR

    @property
    def everywhere(self) -> bool:
        """Whether it is the same at all places."""
        return self.space == _FAR

    @property
    def local(self) -> bool:
        """Whether each place has its own, independent of the others'."""
        return self.space == _less(_OWN, _BESIDE_ZERO)

    def at(self, lags: Lags) -> np.ndarray:
        one, count = np.ones((1,) * np.ndim(lags[-1])), 2 * self.marks
        marks, space = lags[:count], lags[count:-1]
        same = sum(abs(lag) for lag in space) == 0
        spaces = {
            "own": space,
            "beside": [lag + same * _BESIDE * self.extents[0] for lag in space],
            "far": [one * _ENDLESS * self.extents[0] * (2 + j) ** 0.5 for j in range(len(space))],
        }
        times = {"own": lags[-1], "far": one * _ENDLESS * self.extents[1]}
        values = sum(
            a * b * self.kernel.at([*marks, *spaces[where], times[when]])
            for where, a in self.space
            for when, b in self.time
        )
        return np.broadcast_to(values, np.broadcast_shapes(*(lag.shape for lag in lags)))


def _whole(X: np.ndarray, kernel: Kernel) -> Part:
    extents = np.ptp(X[:, kernel.marks : -1], axis=0).max(initial=0), np.ptp(X[:, -1])
    return Part(kernel, (extents[0] or 1.0, extents[1] or 1.0))


def shared_part(X: np.ndarray, kernel: Kernel) -> Part:
    """The kernel without what belongs to single places, which has no mean over an area."""
    return replace(_whole(X, kernel), space=_BESIDE_ZERO)


def parts_of(X: np.ndarray, kernel: Kernel) -> list[Part]:
    """What is shared and what is local, each as a part that lasts and one that fades."""
    whole = _whole(X, kernel)
    halves = [replace(whole, space=signs) for signs in (_BESIDE_ZERO, _less(_OWN, _BESIDE_ZERO))]
    return [part for half in halves for part in split(X, half, "time")]


def split(X: np.ndarray, part: Part, axis: str) -> list[Part]:
    """What is left at an endless lag in "space" or "time", and the rest, unless negligible."""
    some, signs = X[:: 1 + len(X) // 200], getattr(part, axis)
    far = replace(part, **{axis: _FAR})  # type: ignore[arg-type]
    # Lags with no common period show up a kernel that oscillates for ever.
    farther = (replace(far, extents=tuple(np.sqrt(n) * np.array(far.extents))) for n in (1, 3, 7))
    limits = np.array([one.variance(some) for one in farther])
    sill = part.kernel.variance(some)
    settles = (np.ptp(limits, axis=0) <= 1e-2 * abs(limits[0]) + _NEGLIGIBLE * sill).all()
    rest = replace(part, **{axis: _less(signs, _FAR)})  # type: ignore[arg-type]
    found = [far, rest] if settles and (limits[0] > _NEGLIGIBLE * sill).any() else [part]
    return [one for one in found if (one.variance(some) > _NEGLIGIBLE * sill).any()]
