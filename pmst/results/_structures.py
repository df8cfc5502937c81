"""Choose the number of nested structures, for ``family="auto"``.

One structure has one range, which dense data pin to the finest scale. It then misjudges how far
rows differ that lie farther apart. Where it does, another is tried, and kept if it fits far better.
"""

from typing import Any

import numpy as np

from pmst.engines import scattered_ranks
from pmst.gp import Posterior
from pmst.model import Model
from pmst.results._inference import Summits, of_gate, summit_of
from pmst.sampling import Options, Summit, climbed

_LEAST_ROWS = 1000
# Rows are thinned to each of these numbers, as often as it takes to use so many in all.
_THINNED, _USED = (25, 100, 400), 2000
# The factor by which their variance must be off. And the nats that a second structure must gain, in
# all and for each row: one that gains less is vague, slow to sample, and no help to a map.
_MISJUDGED, _GAIN, _EACH = 1.5, 20.0, 0.005


def chosen(model: Model, options: Options, client: Any, summits: Summits) -> Model:
    """The model with one structure, or two if its data ask. Its mode is added to `summits`."""
    for v, gate in model.gates.items():
        model.gates[v] = chosen(gate, of_gate(options, v), client, summits)
    if model.spec.structures or not model.pymc.free_RVs or model.field.is_given:
        return model
    if len(model.observations) < _LEAST_ROWS:
        return model.because(f"fewer than {_LEAST_ROWS:,} rows seldom show more")
    summit, reason = summit_of(model, options, client, summits), "it suits near and far rows alike"
    if (factor := _misjudged(model, summit)) > _MISJUDGED:
        nested = model.nested(2)
        point, gain = climbed(nested.pymc, nested.field.extended(summit.point), summit)
        reason = f"a second would gain too little: {max(gain, 0):,.0f} nats over all the rows"
        if gain > max(_GAIN, _EACH * len(model.observations)):
            summit_of(model := nested, options, client, summits, point)
            reason = f"one is {factor:.1f} times off between far rows, and loses {gain:,.0f} nats"
    return model.because(reason)


def _misjudged(model: Model, summit: Summit) -> float:
    """The worst factor between how far thinned rows differ, and how far the model expects."""
    field = Posterior.of(model.process, [summit.point])
    (draw, columns), X = field.at(0), field.plan.X
    residual, order = columns @ field.trends()[0].combination[:, 0], scattered_ranks(X).argsort()

    def squares(rows: np.ndarray) -> np.ndarray:
        """Two sums, as seen and as expected. In both, noisy rows count for little.

        One is the field's sum of squares. That can miss a correlation which the model lacks, so the
        other is of the squared differences between each row and the one most like it.
        """
        own, values = draw.take(rows), residual[rows]
        K, noise = own.kernel.between(X[rows]), np.broadcast_to(own.noise, len(rows))
        weights = (precision := np.linalg.inv(K + np.diag(noise))) @ values
        other = (K - np.diag(np.full(len(rows), np.inf))).argmax(axis=1)
        apart = K.diagonal() + K.diagonal()[other] - 2 * K[np.arange(len(rows)), other]
        pairs = np.array([(values - values[other]) ** 2, apart + noise + noise[other]])
        whole = weights @ K @ weights, np.vdot(precision, K)
        return np.array([whole, pairs @ (apart / pairs[1] ** 2)])

    used = order[: min(_USED, len(X))]
    sums: Any = [sum(map(squares, np.array_split(used, len(used) // n))) for n in _THINNED]
    return float(np.exp(np.ptp(np.log(sums), axis=2).max()))
