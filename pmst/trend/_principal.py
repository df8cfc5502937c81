"""Principal coordinates of Gower's distance: Melo's distance-based trend."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.special import stdtr

from pmst._errors import DataError
from pmst.trend._gower import Gower, as_frame
from pmst.trend._settings import Settings

_RULES = ("eigenvalue", "correlation", "t_test", "predictability")


@dataclass(eq=False)
class PrincipalCoordinates(Settings):
    """Turn mixed covariates into a few uncorrelated regressors (Melo 2019, section 2).

    Numbers and dates count as continuous, booleans as binary (two absences are no match), and
    everything else as categorical. The order of the rows does not matter.

    Parameters
    ----------
    k : int, optional
        How many coordinates to keep. For the last two rules below, the most to keep.
    select : str
        ``"eigenvalue"``: the largest eigenvalues; without ``k``, enough to hold ``share`` of
        their sum. ``"correlation"``: the ``k`` most correlated with the response.
        ``"t_test"``: those significant at ``level``, in a regression on the leading
        coordinates (at most half as many as rows). ``"predictability"``: the most correlated,
        until Melo's c(i) reaches ``share``. The last three look at the response, so fit them
        inside each fold when cross-validating.
    share, level : float
        The thresholds of those rules.
    landmarks : int
        With more distinct rows than this, distances are taken to this many well-spread rows
        only, and the result is an approximation whose cost is linear in the rows.

    Attributes
    ----------
    eigenvalues_ : ndarray
        The sum of squares of each kept coordinate.
    selected_ : ndarray
        The rank of each kept coordinate by eigenvalue, from 0.
    """

    k: int | None = None
    select: Literal["eigenvalue", "correlation", "t_test", "predictability"] = "eigenvalue"
    share: float = 0.9
    level: float = 0.05
    landmarks: int = 500

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the coordinates of the table or array `X`, and choose among them."""
        frame = as_frame(X)
        response = self._check(y, len(frame))
        gower = Gower.fit(frame)
        rows, inverse, counts = np.unique(
            gower.encode(frame), axis=0, return_inverse=True, return_counts=True
        )
        if len(rows) < 2:
            raise DataError("Principal coordinates need covariates that vary, and these do not.")
        marks = _spread(gower, rows, self.landmarks)

        # Gower's formula for a new point is affine in its squared distances to the landmarks.
        among = gower.squared_distance(marks, marks)
        centre = among.mean(axis=0)
        values, vectors = _spectrum(-(among - centre - centre[:, None] + centre.mean()) / 2)
        embed = -(vectors - vectors.mean(axis=0)) / (2 * np.sqrt(values))

        # Rotating to the principal axes of all rows accounts for repeats and non-landmarks.
        sums = np.bincount(inverse.ravel(), response)
        size = len(values)
        total, scatter, cross = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        for part in _blocks(len(rows)):
            points = (gower.squared_distance(rows[part], marks) - centre) @ embed
            weighted = points * np.sqrt(counts[part, None])
            total += counts[part] @ points
            scatter += weighted.T @ weighted
            cross += sums[part] @ points
        mean = total / len(frame)
        values, axes = _spectrum(scatter - len(frame) * np.outer(mean, mean))

        self.selected_ = self._choose(values, (cross @ axes) ** 2 / values, response)
        self.eigenvalues_ = values[self.selected_]
        axes = axes[:, self.selected_]
        weights, offset = embed @ axes, -(centre @ embed + mean) @ axes
        at_marks = among @ weights + offset
        first = (abs(at_marks) > 1e-3 * abs(at_marks).max(axis=0)).argmax(axis=0)
        sign = -np.sign(at_marks[first, np.arange(len(first))])
        self._state = {
            "columns": gower.columns,
            "landmarks": marks,
            "weights": weights * sign,
            "offset": offset * sign,
        }
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return the kept coordinates of any rows, old or new, with shape (rows, kept)."""
        if not hasattr(self, "_state"):
            raise ValueError("Call fit before transform.")
        frame, names = as_frame(X), [spec["name"] for spec in self._state["columns"]]
        if not isinstance(X, pd.DataFrame | dict):
            if frame.shape[1] != len(names):
                raise DataError(f"The fit had {len(names)} columns, but got {frame.shape[1]}.")
            frame = frame.set_axis(names, axis=1)
        return _project(self._state, frame)

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return the kept coordinates of the same rows."""
        return self.fit(X, y).transform(X)

    def _check(self, y: Any, n: int) -> np.ndarray:
        """Check the settings, and return the centred response, or zeros if none is needed."""
        if self.select not in _RULES:
            raise DataError(f"select must be one of {_RULES}, got {self.select!r}.")
        if self.k is not None and not (isinstance(self.k, int | np.integer) and self.k > 0):
            raise DataError(f"k must be a whole number of at least 1, got {self.k!r}.")
        if self.k is None and self.select == "correlation":
            raise DataError("select='correlation' needs k, the number of coordinates to keep.")
        if not (0 < self.share <= 1 and 0 < self.level < 1 and 2 <= self.landmarks <= 10_000):
            raise DataError("Need 0 < share <= 1, 0 < level < 1, and 2 to 10,000 landmarks.")
        if self.select == "eigenvalue":
            return np.zeros(n)
        y = np.ravel(np.asarray([] if y is None else y, dtype=float))
        if len(y) != n or n < 3 or not np.isfinite(y).all() or np.ptp(y) == 0:
            raise DataError(
                f"select={self.select!r} needs a response y that varies, with a finite value "
                f"for each of at least 3 rows. Got {len(y)} values for {n} rows."
            )
        return y - y.mean()

    def _choose(self, values: np.ndarray, explained: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Apply the rule. `explained` is each coordinate's part of y's sum of squares."""
        if self.select in ("eigenvalue", "correlation") and (self.k or 0) > len(values):
            raise DataError(
                f"These covariates have only {len(values)} principal coordinates, but k={self.k}. "
                "Lower k."
            )
        if self.select == "eigenvalue":
            return np.arange(self.k or _enough(values, self.share))
        order = np.argsort(-explained, kind="stable")
        if self.select == "t_test":
            tested = min(len(values), (len(y) - 1) // 2)
            freedom = len(y) - tested - 1
            residual = max(y @ y - explained[:tested].sum(), 1e-14 * (y @ y))
            p = 2 * stdtr(freedom, -np.sqrt(explained * freedom / residual))
            order = order[(order < tested) & (p[order] < self.level)]
        elif self.select == "predictability":
            order = order[: _enough((explained * values)[order], self.share)]
        return order[: self.k]


@stateful_transform
def principal_coordinates(
    *columns: Any, k: int | None = None, landmarks: int = 500, _state: Any = None
) -> pd.DataFrame:
    """The leading principal coordinates of some covariates, as a term in a formula.

    The formula remembers the fit, and places new rows in the same coordinates. They are chosen
    by eigenvalue, without a look at the response, so cross-validation stays honest.

    Parameters
    ----------
    *columns : array-like
        Continuous, boolean or categorical covariates.
    k, landmarks : int
        As in `PrincipalCoordinates`.

    Returns
    -------
    DataFrame
        The columns ``1`` to ``k``.
    """
    frame = as_frame({j + 1: pd.Series(column).array for j, column in enumerate(columns)})
    if not _state:
        _state.update(PrincipalCoordinates(k, landmarks=landmarks).fit(frame)._state)
    points = _project(_state, frame)
    return pd.DataFrame(points, pd.Series(columns[0]).index, range(1, points.shape[1] + 1))


def _project(state: dict[str, Any], frame: pd.DataFrame) -> np.ndarray:
    gower = Gower(state["columns"])
    rows, inverse = np.unique(gower.encode(frame), axis=0, return_inverse=True)
    points = [
        gower.squared_distance(rows[part], state["landmarks"]) @ state["weights"]
        for part in _blocks(len(rows))
    ]
    return np.concatenate(points)[inverse.ravel()] + state["offset"]


def _spread(gower: Gower, rows: np.ndarray, count: int) -> np.ndarray:
    """Pick landmarks, each the row farthest from those picked before."""
    if len(rows) <= count:
        return rows
    picked, nearest = [0], np.full(len(rows), np.inf)
    while len(picked) < count:
        np.minimum(nearest, gower.squared_distance(rows[picked[-1:]], rows)[0], out=nearest)
        # Rounded, so that a change of units does not break ties another way.
        picked.append(int(nearest.round(10).argmax()))
    return rows[np.unique(picked)]


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the clearly positive eigenvalues, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    keep = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    return values[keep], vectors[:, keep]


def _enough(parts: np.ndarray, share: float) -> int:
    return int(np.searchsorted(np.cumsum(parts), share * parts.sum() * (1 - 1e-12))) + 1


def _blocks(n: int) -> Iterator[slice]:
    return (slice(start, start + 2048) for start in range(0, n, 2048))
