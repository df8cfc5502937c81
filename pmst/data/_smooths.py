"""The columns of ``s(x)``: a cubic smoothing spline, in the basis in which its penalty is flat."""

from dataclasses import dataclass, replace

import numpy as np

from pmst._errors import DataError
from pmst.trend import Design, Scope, SmoothCall, Terms, categories_of

#: What a column is: the straight line, a wave, or a ramp that is zero within the data.
LINE, WAVE, BEYOND = range(3)


@dataclass(frozen=True)
class Smooth:
    """The basis at `x` is less its `centre` and over its `sizes`, once for each column of `by`.

    Beyond its `ends` it keeps its value, but for the ramps. A cycle has no ends.
    """

    name: str
    x: Design
    by: Design
    ends: list[float]
    waves: int
    centre: np.ndarray
    sizes: np.ndarray

    @classmethod
    def fit(cls, call: SmoothCall, scope: Scope) -> "Smooth":
        """Learn the state from the observations."""
        if categories_of(call.x, scope) is not None:
            raise DataError(f"{call.name!r} needs numbers. For categories, write (1 | group).")
        x, by = (
            Design.fit(Terms("", [codes]), scope, level_off=False)
            for codes in ([call.x], [call.by] if call.by else [])
        )
        values = x.matrix(scope)
        if values.shape[1] > 1 and not call.cyclic:
            raise DataError(f"{call.name!r} needs one number a row. Give it the plain covariate.")
        if (
            distinct := len(np.unique(values[:, :2].round(9) if call.cyclic else values, axis=0))
        ) < 3:
            raise DataError(
                f"{call.name!r} has only {distinct} distinct value(s), too few for a curve. Use "
                "the plain covariate."
            )
        ends = [] if call.cyclic else [float(values.min()), float(values.max())]
        raw = cls(call.name, x, by, ends, call.waves, np.zeros(1), np.ones(1))
        basis, kinds = raw.basis(scope), raw.kinds
        each = np.sqrt(np.bincount(kinds, basis.var(axis=0), 3) + (np.arange(3) == BEYOND))
        # A covariate in `by` has a unit of its own.
        size = np.linalg.norm(by.matrix(scope)) / np.sqrt(len(values))
        return replace(raw, centre=basis.mean(axis=0), sizes=each[kinds] * size)

    @property
    def kinds(self) -> np.ndarray:
        """Those of the basis."""
        if not self.ends:
            return np.full(len(self.x.names), WAVE)
        return np.repeat([LINE, WAVE, BEYOND], [1, self.waves, 2])

    def basis(self, scope: Scope) -> np.ndarray:
        """With standard normal coefficients, the waves' sum has white noise for its curvature."""
        values = self.x.matrix(scope)
        if not self.ends:
            return values / (1 + np.arange(values.shape[1]) // 2) ** 2
        share, k = (values - self.ends[0]) / np.ptp(self.ends), np.arange(1, self.waves + 1)
        inside, past = share.clip(0, 1), np.hstack([-share, share - 1]).clip(0)
        return np.hstack([inside, np.sin(np.pi * k * inside) / k**2, -np.expm1(-2 * past)])

    def matrix(self, scope: Scope) -> np.ndarray:
        """The columns at any rows."""
        basis = (self.basis(scope) - self.centre) / self.sizes
        return np.hstack([column[:, None] * basis for column in self.by.matrix(scope).T])
