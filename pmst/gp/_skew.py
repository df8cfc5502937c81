"""The field's skew, which expectation propagation leaves out.

Zeros and limits bound the field from one side, so a normal posterior has a false tail, which an
exponential magnifies. At the rows where it is least certain, the *pins*, the field is drawn under
the true likelihood. All else is normal given those, and follows by kriging. That is done at one
draw of the parameters. The others take its shape, with their own means and sds.
"""

from typing import Any

import numpy as np

from pmst.engines import Kriging, in_time_order
from pmst.gp import _hamiltonian
from pmst.gp._observed import Observed, as_gaussian
from pmst.gp._pins import Pinned
from pmst.gp._row_terms import Setting

# A row is pinned if its field's sd is over this share of the span over which its likelihood bends.
_WIDE = 0.5
# The most pins, and pins × rows. A pin's noise is this share of its field's variance.
_MOST, _NUMBERS, _BLUR = 500, 25_000_000, 0.002
# With the most pins. Fewer leave time for more.
_CHAINS = 100
# A shape is cut into so many slices, and a mixture has at least so many normals.
_SLICES, _NORMALS = 50, 100
# The skew is lost in a prediction of whose variance the pins explain less than this.
_LEAST_SHARE = 0.05
_MILD, _TARGETS = 0.4, 64
# Over the root of their number, how far the log of the draws' variance may be off by chance.
_CHANCE = 6.0


class Skew:
    """The field at the `pins` is its normal mean plus ``pinned.root`` times a column of `draws`."""

    def __init__(
        self,
        rows: Observed,
        setting: Setting,
        stand_ins: np.ndarray,
        field: np.ndarray,
        pins: np.ndarray,
    ) -> None:
        assert setting.measurements
        gaussian, values = as_gaussian(setting, rows.y, stand_ins)
        self._plan, self.pins, (mean, sd) = rows.plan, pins, field[:, pins]
        self._columns = gaussian.terms.inner(rows.columns(values - gaussian.mean))
        self._blur = _BLUR * sd**2
        self.pinned = pinned = self.at(gaussian, self._columns)
        sd = pinned.sds[:, 0] * self._factors(gaussian)
        nodes = mean + sd * _hamiltonian.NODES[:, None]
        true = _hamiltonian.tabulated(setting.measurements.take(pins).logs(rows.y[pins], nodes).T)
        precision, pull = stand_ins[:, pins]
        bend, rise = precision * sd**2, (precision * mean - pull) * sd

        def in_place_of_stand_ins(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log, slope = true(x)
            return log + x**2 @ bend / 2 + x @ rise, slope + bend * x + rise

        chains = _CHAINS * min(_MOST // len(pins), 10)
        # With numbers of its own, so that maps do not depend on a seed.
        rng = np.random.default_rng(0)
        self.draws = _hamiltonian.draws(
            pinned.root / pinned.sds, in_place_of_stand_ins, chains, rng
        )

    @classmethod
    def of(
        cls, rows: Observed, setting: Setting, stand_ins: np.ndarray, cavities: Any
    ) -> "Skew | None":
        """Given the `cavities`' means and variances. None if the field is as good as normal."""
        assert setting.measurements
        bends, precision = setting.measurements.bends(rows.y), 1 / cavities[1] + stand_ins[0]
        field = np.array([(cavities[0] / cavities[1] + stand_ins[1]) / precision, precision**-0.5])
        widest = np.argsort(-field[1] / bends, stable=True)[: min(_MOST, _NUMBERS // len(bends))]
        pins = widest[field[1, widest] > _WIDE * bends[widest]]
        pins = pins[in_time_order(rows.plan.X[pins])]
        return cls(rows, setting, stand_ins, field, pins) if len(pins) else None

    def _factors(self, setting: Setting) -> np.ndarray:
        return setting.terms.take(self.pins).factors

    def at(self, setting: Setting, columns: np.ndarray) -> Pinned:
        """At any draw of the parameters, given its Gaussian `setting` and its R."""
        noise = self._blur / self._factors(setting) ** 2
        return Pinned(self._plan, setting.draw, columns, self.pins, noise)

    def changes(self, other: Pinned, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random columns of the field less its mean at the pins, for an `other` draw."""
        chosen = self.draws[:, rng.integers(self.draws.shape[1], size=count)]
        return other.sds / self.pinned.sds * (self.pinned.root @ chosen)

    def of_field(self, krige: Kriging, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At targets: the field's loadings on the `draws`, and its variance given those."""
        pinned = self.pinned
        kriged, variance = krige(pinned.draw, np.c_[self._columns, pinned.columns(pinned.root)])
        trend, own = np.hsplit(kriged[:, 1:], [design.shape[1]])
        loadings, rest = self.of_trend(design - trend)
        return own + loadings, variance + rest

    def of_trend(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for sums of the trend's coefficients."""
        pinned = self.pinned
        rest = np.square(design @ pinned.trend.root).sum(axis=1)
        return design @ (pinned.coefficients @ pinned.root), rest

    def shocks(self, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of the trend's first coefficients less their mean, under a symmetric whitening."""
        pinned, rest = self.pinned, self.pinned.trend.root[:size]
        loadings = pinned.coefficients[:size]
        axes, sds, _ = np.linalg.svd(np.c_[loadings @ pinned.root, rest], full_matrices=False)
        found = loadings @ self.changes(pinned, count, rng)
        found += rest @ rng.standard_normal((rest.shape[1], count))
        return found.T @ (axes / sds) @ axes.T

    def mixture(
        self, means: np.ndarray, variances: np.ndarray, loadings: np.ndarray, rest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Skew normal distributions (draws × targets), and give the result as a mixture again.

        A few draws are repeated. Each normal stands in the place of a draw that lies as high.
        """
        means, variances = (np.tile(one.T, -(-_NORMALS // len(one))) for one in (means, variances))
        total = np.square(loadings).sum(axis=1) + rest
        skewed = np.flatnonzero(rest < (1 - _LEAST_SHARE) * total)
        for some in np.split(skewed, range(_TARGETS, len(skewed), _TARGETS)) if len(skewed) else ():
            centres, spreads = self._slices(loadings[some] / np.sqrt(total[some, None]))
            spreads += rest[some, None, None] / total[some, None, None]
            mean, sd = means[some], np.sqrt(variances[some])
            each = mean[..., None] + sd[..., None] * centres, sd[..., None] * np.sqrt(spreads)
            places = some[:, None], np.argsort(mean + sd, axis=1)
            means[places], variances[places] = _merged(*each)
        return means.T.copy(), variances.T.copy()

    def _slices(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of equal slices of each target's draws: targets × 1 × slices."""
        values = np.sort(loadings @ self.draws, axis=1).reshape(len(loadings), _SLICES, -1)
        centres, spreads = values.mean(axis=2), values.var(axis=2)
        centres -= (mean := centres.mean(axis=1, keepdims=True))
        variance = (centres**2 + spreads).mean(axis=1, keepdims=True)
        skew = (centres * (centres**2 + 3 * spreads)).mean(axis=1, keepdims=True) / variance**1.5
        # Under a mild skew, the normal's mean and sd are better than those of so few draws. But a
        # zero that may be a false one widens the field, which no stand-in can do.
        ratio = np.square(loadings).sum(axis=1, keepdims=True) / variance
        wider = np.log(ratio).clip(None, 0) * self.draws.shape[1] ** 0.5 / _CHANCE
        mild = np.exp(-np.square(skew / _MILD) - wider**4)
        stretch = ratio ** (mild / 2)
        return ((1 - mild) * mean + stretch * centres)[:, None], (stretch**2 * spreads)[:, None]


def _merged(means: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From targets × draws × slices to targets × draws, by merging the normals that lie alike."""
    order = np.argsort((means + sds).reshape(len(means), -1), axis=1)
    order += order.shape[1] * np.arange(len(means))[:, None]
    means, sds = (one.take(order).reshape(means.shape) for one in (means, sds))
    return means.mean(axis=2), means.var(axis=2) + np.square(sds).mean(axis=2)
