"""Joint draws at a fit's targets, on the data's scale."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pmst.data import Block, Logit, Targets
from pmst.gp import Joint, JointPosterior, observed
from pmst.results._predictor import Predictor

# An area's mean of new counts or censored values is that of so many at each cell.
_REPEATS = 16


def are_normal(predictor: Predictor, blocks: Sequence[Block], noise: bool) -> bool:
    """Whether the values at each variable's targets are normal, given the parameters."""
    return not predictor.posterior.skew and not any(
        one.transform.name or (noise and (one.response.latent or block.recorded))
        for one, block in zip(predictor.each(), blocks, strict=True)
    )


class JointDraws:
    """One block of targets for each variable, drawn together.

    They are new measurements if there is `noise`, and otherwise expected values. Targets that
    stand for `areas` get the mean over their points, in which all that is local cancels. A `normal`
    field has no skew.
    """

    def __init__(
        self,
        predictor: Predictor,
        blocks: Sequence[Block],
        noise: bool,
        areas: bool = False,
        normal: bool = False,
    ) -> None:
        self._predictor, self._blocks, self._noise, self._areas = predictor, blocks, noise, areas
        pairs = zip(predictor.each(), blocks, strict=True)
        query = predictor.query(Block.joined([one.embedded(block) for one, block in pairs]))
        self.field = JointPosterior(predictor.posterior, query, areas, normal=normal)
        self._gates = {
            v: lru_cache(4)(
                JointPosterior(one.posterior, one.query(blocks[v]), areas, normal=normal).at
            )
            for v, one in predictor.gates.items()
        }
        self._ends = np.cumsum([len(block.X) for block in blocks])[:-1]

    @classmethod
    def at(cls, cells: Sequence[Targets], noise: bool, predictor: Predictor) -> "JointDraws":
        """At all of a table's rows or a grid's cells, for each variable."""
        return cls(predictor, [own.block(0, own.size) for own in cells], noise)

    def noise(self, joint: Joint) -> np.ndarray:
        """The variance that each target's measurement adds to the field."""
        if self._areas or not self._noise:
            return np.zeros(len(joint.mean))
        each = self._predictor.only(joint.number).each()
        parts = zip(each, self._blocks, self._split(joint.mean), strict=True)
        return np.hstack(
            [
                one.noise(block) + one.known_errors(block, mean) + 0 * mean
                for one, block, mean in parts
            ]
        )[0]

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(np.atleast_2d(values), self._ends, axis=1)

    def values(self, joint: Joint, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From the field's errors to draws × all variables' targets."""
        local = (
            self._split(joint.local_variance) if self._areas else [np.zeros(1)] * len(self._blocks)
        )
        parts = zip(self._split(joint.mean), self._split(errors), local, self._blocks, strict=True)
        each = self._predictor.only(joint.number).each()
        found = [self._own(one, *part, rng) for one, part in zip(each, parts, strict=True)]
        for v, at in self._gates.items():
            found[v] = found[v] * self._present(at(joint.number), len(errors), rng)
        return found[0] if len(found) == 1 else np.hstack(found)

    def _present(self, gate: Joint, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the chance of any amount, or of whether a new measurement has one."""
        field = gate.mean + gate.errors(count, rng)
        if self._areas and gate.local_variance.any():
            return Logit().moments(field, gate.local_variance)[0]
        chance = Logit().inverse(field)
        return rng.random(field.shape) < chance if self._noise and not self._areas else chance

    def _own(
        self,
        one: Predictor,
        mean: np.ndarray,
        errors: np.ndarray,
        local: np.ndarray,
        block: Block,
        rng: np.random.Generator,
    ) -> np.ndarray:
        field = mean + errors
        if not self._noise or (self._areas and not block.recorded):
            return one.expected_at(field, block, local)
        variance = one.noise(block) + (known := one.known_errors(block, mean))
        field = one.transform.recentred(field, known)
        measurement = one.measurement(variance, block)
        given = variance[0], measurement and measurement.over(0), one.transform, rng
        if not self._areas:
            return observed(field, *given)
        points = (rng.normal(field, np.sqrt(local)) for _ in range(_REPEATS))
        return sum(observed(at, *given) for at in points) / _REPEATS  # type: ignore[return-value]

    def maps(self, joint: Joint, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The `values` as draws × variables × flat cells. Masked cells get NaN."""
        valid = np.array([block.valid for block in self._blocks])
        found = np.full((len(errors), *valid.shape), np.nan)
        found.reshape(len(errors), -1)[:, valid.ravel()] = self.values(joint, errors, rng)
        return found
