"""What every engine gives.

An `Engine` holds settings. For given points it makes a `Plan`, which lists the lags that it needs.
Given the covariance at those lags, the plan makes a `Solution`. Below, K is the covariance matrix
with its noise, Q its inverse, and R the data: a residual column, then the trend's columns.

The points' first columns may be *marks*, such as a variable's number or a covariate. A kernel
takes a mark's value at both ends of a pair, and of the other columns only the difference.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmst.engines._trend import Trend

Lags = Sequence[np.ndarray]
#: R, or a function that gives it from a draw's position in a list.
Columns = np.ndarray | Callable[[int], np.ndarray]

# A pivot this small, as a share of its diagonal entry, is rounding error.
SMALLEST_PIVOT = 1e-14


def lags_between(first: Any, second: Any, marks: int) -> list[np.ndarray]:
    """From the columns of two sets of points: the marks of each, and then the differences."""
    differences = (a - b for a, b in zip(first[marks:], second[marks:], strict=True))
    ends = np.broadcast_arrays(*first[:marks], *second[:marks])
    return [*ends, *differences]


class Kernel(ABC):
    """A covariance with numbers for its parameters.

    The defaults suit one that is `stationary`, in all but its marks.
    """

    stationary: bool

    @property
    def marks(self) -> int:
        """The number of columns that are marks."""
        return 0

    @property
    def isotropic(self) -> bool:
        """Whether it is a function of distance and |time lag|, at any values of its parameters."""
        return False

    @property
    def periods(self) -> tuple[float, ...]:
        """The time lags at which it is known to rise again, at any values of its parameters."""
        return ()

    @abstractmethod
    def at(self, lags: Lags) -> np.ndarray:
        """The covariance at broadcastable arrays, as `lags_between` gives them, if stationary."""

    def of_pairs(self, first: Any, second: Any) -> np.ndarray:
        """The covariance of points that are given by column, as broadcastable arrays."""
        return self.at(lags_between(first, second, self.marks))

    def around(self, row: np.ndarray, lags: Lags) -> np.ndarray:
        """At a lag for each column, between points that both have the marks of this row."""
        own = [np.full((1,) * np.ndim(lags[-1]), mark) for mark in row[: self.marks]]
        return self.at([*own, *own, *lags[self.marks :]])

    def between(self, X: np.ndarray, Xs: np.ndarray | None = None) -> np.ndarray:
        """The covariance matrix."""
        other = X if Xs is None else Xs
        return self.of_pairs(X.T[..., None], other.T[:, None])

    def variance(self, X: np.ndarray) -> np.ndarray:
        """The diagonal of the covariance matrix."""
        marks, zeros = X.T[: self.marks], [np.zeros(1)] * (X.shape[1] - self.marks)
        return np.full(len(X), self.at([*marks, *marks, *zeros]))

    def check(self) -> None:  # noqa: B027
        """Raise a `ValidityError` that names any parameter outside the valid region."""


class Draw(NamedTuple):
    """One set of parameters: the kernel, and the noise variance as a scalar or one a row."""

    kernel: Kernel
    noise: np.ndarray

    def take(self, rows: np.ndarray) -> "Draw":
        """The same parameters for some of the rows."""
        return self._replace(noise=self.noise[rows]) if self.noise.ndim else self


class SingularError(np.linalg.LinAlgError):
    """K is not positive definite. `row` is where the factorisation stopped, if known."""

    def __init__(self, row: int | None = None) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        where = "" if self.row is None else f" at row {self.row}"
        return f"The covariance matrix is singular{where}. Add noise or a nugget."


class Solution(ABC):
    """One factorisation, applied to the data."""

    logdet: float
    gram: np.ndarray  # R'QR

    @cached_property
    def trend(self) -> Trend:
        """The posterior of the trend's coefficients."""
        return Trend(self.gram, self.logdet)

    @abstractmethod
    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``-(logdet + trace(gram @ square)) / 2`` in the table and the noise."""

    @abstractmethod
    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        """``Q R combination``."""

    @abstractmethod
    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of Q."""

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Of other columns than R's, for `weigh`. An approximate engine can precondition so."""
        raise NotImplementedError

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The `errors` of columns that are drawn from the engine's own density."""
        raise NotImplementedError

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        """Q times the columns that have these `errors`."""
        raise NotImplementedError

    def precision_times_last(self, count: int) -> np.ndarray:
        """Q times so many of R's last columns."""
        return self.precision_times(np.eye(len(self.gram))[:, -count:])

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        """Q on these rows and columns, if the engine holds it."""
        raise NotImplementedError


# From a draw and R, to each column's simple kriging prediction and the field's kriging variance.
Kriging = Callable[[Draw, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Route:
    """Every choice of method that goes by the number of rows, or by their layout.

    `lay_out` chooses what is None, so a route that is passed as ``engine=`` forces the rest.
    """

    #: For the likelihood, with the `reason` for it.
    engine: "str | Engine" = "auto"
    reason: str | None = None
    #: What the posterior is corrected towards: an engine, `ITERATIVE`, or "" for nothing.
    reference: "str | Engine | None" = None
    #: What follows the reference if that has not settled the posterior, or "" for nothing.
    further: "str | Engine | None" = None
    #: Why there is no reference, if there should be.
    caveat: str | None = None
    #: The way to the exact likelihood, or "" if there is none that a fit can afford.
    closest: "str | Engine | None" = None
    #: About what one evaluation of the likelihood takes. If it is `cheap`, the sampler does not
    #: go out of its way to save evaluations.
    milliseconds: float | None = None
    cheap: bool | None = None
    #: Whether the gradient under stand-ins must allow for the engine's Q not being K's inverse.
    careful_gradient: bool | None = None
    #: Whether kriging means use all rows, and not only the engine's neighbourhood.
    exact_means: bool | None = None
    #: Whether a few draws of the parameters are kriged, and the others are mixed from those.
    anchors: bool | None = None
    #: So many rows, or targets, or rows of a fold, get dense algebra.
    dense: int = 1500
    #: Among more rows than this, joint draws at a few targets use only the rows near those.
    nearby: int = 8000

    def __str__(self) -> str:
        exact = isinstance(self.engine, Engine) and self.engine.name == "exact"
        means = "all rows" if self.exact_means else "neighbours"
        how = "is exact" if exact else f"takes means from {means} and sds from neighbours"
        draws = "a few draws that stand for the rest" if self.anchors else "every draw"
        return f"{self.engine!r}, because {self.reason}\n Kriging {how}, at {draws}"


class Plan(ABC):
    """An engine's layout for one set of points."""

    exact: ClassVar[bool] = False
    route = Route()
    engine: "Engine"
    X: np.ndarray
    pilot: Draw
    lags: Lags

    def table(self, kernel: Kernel) -> np.ndarray:
        """The covariance wherever this plan needs it."""
        return kernel.at(self.lags)

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> Any:
        """R as `solve` takes it. If `repeated`, it may be reduced so that Q R is not available."""
        return columns

    @abstractmethod
    def solve(self, table: np.ndarray, noise: np.ndarray, data: Any) -> Solution:
        """Factorise, or raise `SingularError`."""

    @abstractmethod
    def simulate(
        self, table: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One draw of zero-mean observations."""

    @abstractmethod
    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        """Lay out kriging at `targets`, each from the rows up to its time in `until`, if given."""

    @abstractmethod
    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's error and variance (draws × rows) when predicted without its fold."""

    def solve_at(self, draw: Draw, data: Any) -> Solution:
        """`solve`, from the parameters."""
        return self.solve(self.table(draw.kernel), draw.noise, data)

    def solve_by_row(self, draw: Draw, data: Any) -> Solution:
        """As `solve_at`, for a caller that needs Q's diagonal."""
        return self.solve_at(draw, data)

    def without(self, rows: np.ndarray) -> tuple["Plan", np.ndarray]:
        """The plan for the other rows, and those rows."""
        kept = np.setdiff1d(np.arange(len(self.X)), rows)
        return self.engine._plan(self.X[kept], self.pilot.take(kept)), kept

    def restricted(self, kept: np.ndarray) -> "Plan":
        """For the likelihood of the `kept` rows, each conditioned as it is here.

        The two plans then err alike, so their difference is the density of the other rows.
        """
        return self.engine._plan(self.X[kept], self.pilot.take(kept))


@dataclass(frozen=True)
class Engine(ABC):
    """An engine's settings. A setting that is None is chosen to suit the data."""

    name: ClassVar[str]

    @abstractmethod
    def _plan(self, X: np.ndarray, pilot: Draw) -> Plan:
        """Lay out the work. `pilot` is a guess at the parameters, and guides approximations."""

    @abstractmethod
    def _richer(self) -> "Engine":
        """A closer approximation than this one, whose settings have all been chosen."""

    def _check_count(self, setting: str, least: int) -> None:
        value = getattr(self, setting)
        if value is not None and (not isinstance(value, Integral) or value < least):
            raise ValueError(
                f"{type(self).__name__} needs a whole number of at least {least} "
                f"for {setting}, got {value!r}."
            )
