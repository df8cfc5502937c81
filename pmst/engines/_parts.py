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

    @classmethod
    def of(cls, X: np.ndarray, kernel: Kernel) -> "Part":
        """The whole kernel, for these points."""
        extents = np.ptp(X[:, kernel.marks : -1], axis=0).max(initial=0), np.ptp(X[:, -1])
        return cls(kernel, (extents[0] or 1.0, extents[1] or 1.0))

    @property
    def endless(self) -> float:
        """The "far" lag in time."""
        return _ENDLESS * self.extents[1]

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

        def moved(where: str) -> Lags:
            if where == "beside":
                same = sum(abs(lag) for lag in space) == 0
                return [lag + same * _BESIDE * self.extents[0] for lag in space]
            far = [one * _ENDLESS * self.extents[0] * (2 + j) ** 0.5 for j in range(len(space))]
            return space if where == "own" else far

        times = {"own": lags[-1], "far": one * self.endless}
        values = sum(
            a * b * self.kernel.at([*marks, *moved(where), times[when]])
            for where, a in self.space
            for when, b in self.time
        )
        return np.broadcast_to(values, np.broadcast_shapes(*(lag.shape for lag in lags)))


def shared_part(X: np.ndarray, kernel: Kernel) -> Part:
    """The kernel without what belongs to single places, which has no mean over an area."""
    return replace(Part.of(X, kernel), space=_BESIDE_ZERO)


def parts_of(X: np.ndarray, kernel: Kernel) -> list[Part]:
    """What is shared and what is local, each as a part that lasts and one that fades."""
    whole = Part.of(X, kernel)
    halves = [replace(whole, space=signs) for signs in (_BESIDE_ZERO, _less(_OWN, _BESIDE_ZERO))]
    return [part for half in halves for part in split(X, half, "time")]


def far_shares(X: np.ndarray, part: Part, axis: str) -> np.ndarray:
    """The part's share of the variance at a few endless lags (rows), at some points (columns)."""
    some, far = X[:: 1 + len(X) // 200], replace(part, **{axis: _FAR})  # type: ignore[arg-type]
    # Lags with no common period show up a kernel that oscillates for ever.
    extents = np.outer(np.sqrt([1, 2, 3, 5, 7]), far.extents)
    limits = np.array([replace(far, extents=tuple(own)).variance(some) for own in extents])
    return limits / (part.kernel.variance(some) + 1e-300)


def _settles(X: np.ndarray, part: Part, axis: str) -> bool:
    """Whether it levels off above zero."""
    shares = far_shares(X, part, axis)
    level = (np.ptp(shares, axis=0) <= 1e-2 * abs(shares[0]) + _NEGLIGIBLE).all()
    return bool(level and (shares[0] > _NEGLIGIBLE).any())


def fading(X: np.ndarray, kernel: Kernel) -> Part | None:
    """The kernel less what never decays in time, or None if nothing lasts."""
    whole = Part.of(X, kernel)
    return replace(whole, time=_less(_OWN, _FAR)) if _settles(X, whole, "time") else None


def split(X: np.ndarray, part: Part, axis: str) -> list[Part]:
    """What is left at an endless lag in "space" or "time", and the rest, unless negligible."""
    some, halves = X[:: 1 + len(X) // 200], (_FAR, _less(getattr(part, axis), _FAR))
    both = [replace(part, **{axis: signs}) for signs in halves]  # type: ignore[arg-type]
    least = _NEGLIGIBLE * part.kernel.variance(some)
    found = both if _settles(X, part, axis) else [part]
    return [one for one in found if (one.variance(some) > least).any()]
