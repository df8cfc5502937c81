"""The posterior of the field at many targets together."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pmst._parallel import each
from pmst._progress import progress
from pmst.engines import Conditioning, Draw, Kriging, distinct
from pmst.gp._pins import Pinned
from pmst.gp._posterior import Posterior
from pmst.gp._query import Query

Output = TypeVar("Output")

# A batch of draws has about so many numbers, and there are at least so many tasks to share out.
_NUMBERS, _TASKS = 4_000_000, 8
# A job of fewer numbers is over before a progress bar could help.
_SHOWN = 20_000_000


class Task(NamedTuple):
    """So many joint draws at one `number` of the draws of the parameters."""

    number: int
    size: int
    rng: np.random.Generator


def tasks(numbers: Sequence[int], count: int, rng: np.random.Generator) -> list[Task]:
    """Spread joint draws evenly over these draws of the parameters."""
    repeats = -(-_TASKS // len(numbers))
    slots = len(numbers) * repeats
    # From a random start, or a few joint draws would always have the same parameters.
    spaced = (np.arange(count) * slots + rng.integers(slots)) // count
    used, sizes = np.unique(spaced, return_counts=True)
    triples = zip(used, sizes, rng.spawn(len(used)), strict=True)
    return [Task(numbers[k // repeats], size, own) for k, size, own in triples]


class JointPosterior:
    """Lays out the field at a `query`'s targets, for all of a `posterior`'s draws.

    Targets that stand for `areas` get nothing of what belongs to single places. Covariances are
    to be had if it is `dense`, which can be asked for. Draws have any `skew`, unless they are to
    be `normal`.
    """

    def __init__(
        self,
        posterior: Posterior,
        query: Query,
        areas: bool = False,
        dense: bool = False,
        normal: bool = False,
    ) -> None:
        self.posterior, self.query = posterior, query
        self.skew = None if normal or dense else posterior.skew
        pilot = posterior.at(central := posterior.anchors.central)[0]
        points, self.point, _ = distinct(query.X, 0)

        def lay_out(targets: np.ndarray) -> Conditioning:
            return Conditioning(posterior.plan, pilot, targets, areas, dense)

        def kriging(one: Conditioning) -> Kriging:
            return lambda draw, columns: (one.at(draw).krige(columns[one.rows]), np.empty(0))

        self.conditioning = lay_out(points)
        self.dense, self._pilot = self.conditioning.dense, pilot
        #: What the means miss for want of the other rows, and of the trend's exact mean.
        self.missed: Any = 0.0
        if exact := posterior.exact_means:
            field = exact.missed(points, kriging(self.conditioning), lambda X: kriging(lay_out(X)))
            self.missed = field[self.point] * query.factor(central)[:, 0]
            self.missed += Joint(self, central).trend(exact.shift[:, None])[:, 0]

    @cached_property
    def _costs(self) -> tuple[int, int]:
        given = self.conditioning.at(self._pilot)
        return int(given.numbers) + len(self.point), int(given.effort) + len(self.point)

    @property
    def effort(self) -> int:
        """About how many numbers one draw works through."""
        return self._costs[1]

    def at(self, number: int) -> "Joint":
        """At one draw of the parameters."""
        return Joint(self, number)

    def run(self, task: Task, work: Callable[["Joint", np.ndarray, Any], Output]) -> list[Output]:
        """``work(joint, errors, rng)`` for each batch of a task's draws."""
        joint, batches = self.at(task.number), -(-task.size // max(1, _NUMBERS // self._costs[0]))
        sizes = map(len, np.array_split(range(task.size), batches))
        return [work(joint, joint.errors(size, task.rng), task.rng) for size in sizes]

    def batches(
        self,
        work: Callable[["Joint", np.ndarray, Any], Output],
        todo: list[Task],
        progressbar: bool,
    ) -> Iterator[Output]:
        """The same for several tasks, on all cores."""
        count = sum(task.size for task in todo)
        with progress("Drawing", count, progressbar and count * self.effort > _SHOWN) as advance:
            self.posterior.trends(sorted({task.number for task in todo}))
            for task, found in zip(
                todo, each(lambda task: self.run(task, work), todo), strict=True
            ):
                yield from found
                advance(task.size)


class Joint:
    """The field at the targets, given the draw of the parameters that has this `number`."""

    def __init__(self, whole: JointPosterior, number: int) -> None:
        self._whole, self._query, self.number = whole, whole.query, number
        self._draw: Draw
        self._draw, columns = whole.posterior.at(number)
        self._residual, self._design = np.hsplit(columns[whole.conditioning.rows], [1])
        self._effects, self._factor = self._query.effects(number), self._query.factor(number)
        (self._trend,) = whole.posterior.trends([number])
        self._turn = whole.posterior.standardised(np.eye(self._design.shape[1]), number)

    @cached_property
    def given(self) -> Any:
        """The engine's kriging of the distinct targets."""
        return self._whole.conditioning.at(self._draw)

    @cached_property
    def _pinned(self) -> tuple[Pinned, Any]:
        """The system given the field at the skew's pins, and its kriging."""
        whole, posterior = self._whole, self._whole.posterior
        assert whole.skew
        pinned = whole.skew.at(posterior.gaussian(self.number)[0], posterior.at(self.number)[1])
        return pinned, whole.conditioning.at(pinned.draw)

    def trend(self, coefficients: np.ndarray) -> np.ndarray:
        """The trend and the fitted effects at the targets, for each column of coefficients."""
        widths = [self._query.design.shape[1], *(one.weights.shape[1] for one in self._effects)]
        fixed, *random, _ = np.split(self._turn @ coefficients, np.cumsum(widths))
        found = self._query.design @ fixed
        for effect, own in zip(self._effects, random, strict=True):
            found += effect.slopes @ (effect.weights @ own)
        return found

    def _plus_trend(self, field: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self.trend(coefficients) + self._factor * field[self._whole.point]

    @cached_property
    def mean(self) -> np.ndarray:
        """At each target."""
        centre = self._trend.mean[:, None]
        found = self._plus_trend(self.given.krige(self._residual - self._design @ centre), centre)
        return found[:, 0] + self._query.mean[self.number] + self._whole.missed

    @cached_property
    def local_variance(self) -> np.ndarray:
        """What varies from point to point in each target's area, and is left out of the draws."""
        own = self._whole.conditioning.local_variance(self._draw)
        return own[self._whole.point] * self._factor[:, 0] ** 2

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws less the normal's mean, as an array (count, targets)."""
        white, data = rng.standard_normal((len(self._trend.mean), count)), np.zeros(1)
        if skew := self._whole.skew:
            pinned, given = self._pinned
            changes = skew.changes(pinned, count, rng)
            shifts = pinned.trend.root @ white + pinned.coefficients @ changes
            data = pinned.columns(changes)[self._whole.conditioning.rows]
        else:
            shifts, given = self._trend.root @ white, self.given
        found = self._plus_trend(given.draw(data - self._design @ shifts, rng), shifts)
        for effect in self._effects:
            root = effect.root()
            found += effect.slopes @ (root @ rng.standard_normal((root.shape[1], count)))
        return np.ascontiguousarray(found.T)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """That of the sums with each column of `weights`."""
        root, merged = self._trend.root, np.zeros((self._whole.point.max() + 1, weights.shape[1]))
        np.add.at(merged, self._whole.point, self._factor * weights)
        parts = [self._plus_trend(self.given.krige(-self._design @ root), root).T @ weights]
        parts += [one.root().T @ (one.slopes.T @ weights) for one in self._effects]
        return self.given.covariance(merged) + sum(part.T @ part for part in parts)
