"""Transforms of the response, and the way back to the data's scale."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import erfcx, expit, logit

from pmst._errors import DataError
from pmst.data._tables.numbers import refuse

Moments = tuple[np.ndarray, np.ndarray]


def _floats(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, dtype=float)


@dataclass(frozen=True)
class Transform:
    """The identity, and the base of the other transforms."""

    name: ClassVar[str | None] = None
    lower: ClassVar[float] = -np.inf
    domain: ClassVar[str] = ""
    #: Whether the way back can make a tail so long that it decides the mean.
    explosive: ClassVar[bool] = False

    def forward(self, values: ArrayLike) -> np.ndarray:
        """Map data to the scale on which they are Gaussian."""
        return _floats(values)

    def inverse(self, z: ArrayLike) -> np.ndarray:
        """Map any real number back, never decreasing."""
        return _floats(z)

    def slope(self, values: ArrayLike) -> np.ndarray:
        """Return the derivative of `forward`."""
        return np.ones_like(_floats(values))

    def moments(self, mean: ArrayLike, var: ArrayLike) -> Moments:
        """Return the mean and variance of ``inverse(z)`` for a Gaussian z."""
        mean, var = np.broadcast_arrays(_floats(mean), _floats(var))
        return mean, var

    def recentred(self, z: np.ndarray, var: Any) -> np.ndarray:
        """Return the centre at which noise of this variance leaves the data's mean as z has it."""
        return z

    def threshold(self, value: ArrayLike) -> np.ndarray:
        """Return the z above which ``inverse(z) > value``."""
        value = _floats(value)
        with np.errstate(divide="ignore"):
            z = self.forward(np.maximum(value, self.lower))
        return np.where(value < self.lower, -np.inf, z)

    def check(self, column: pd.Series) -> None:
        """Refuse values that cannot be transformed."""
        bad = ~np.isfinite(self.threshold(column.to_numpy()))
        if bad.any():
            kinds = (Sqrt(), Log1p(), Transform())
            able = [repr(k.name) for k in kinds if np.isfinite(k.threshold(column.min()))]
            cure = f"It needs values {self.domain}. Correct them, or use transform="
            refuse(
                column,
                bad,
                f"that transform={self.name!r} cannot take",
                f"{cure}{' or '.join(able)}.",
            )


class Log(Transform):
    """The natural logarithm."""

    name = "log"
    lower = 0.0
    domain = "above 0"
    explosive = True

    def forward(self, values: ArrayLike) -> np.ndarray:
        return np.log(_floats(values))

    def inverse(self, z: ArrayLike) -> np.ndarray:
        return np.exp(_floats(z))

    def slope(self, values: ArrayLike) -> np.ndarray:
        return 1 / (_floats(values) - self.lower)

    def moments(self, mean: ArrayLike, var: ArrayLike) -> Moments:
        mean, var = _floats(mean), _floats(var)
        return self.inverse(mean + var / 2), -np.expm1(-var) * np.exp(2 * (mean + var))

    def recentred(self, z: np.ndarray, var: Any) -> np.ndarray:
        return z - var / 2


class Log1p(Log):
    """The logarithm of one plus the value."""

    name = "log1p"
    lower = -1.0
    domain = "above -1"

    def forward(self, values: ArrayLike) -> np.ndarray:
        return np.log1p(_floats(values))

    def inverse(self, z: ArrayLike) -> np.ndarray:
        return np.expm1(_floats(z))


class Logit(Transform):
    """The log of the odds: a link, which ``transform=`` does not offer."""

    name = "logit"
    lower = 0.0

    def forward(self, values: ArrayLike) -> np.ndarray:
        return logit(np.minimum(_floats(values), 1))

    def inverse(self, z: ArrayLike) -> np.ndarray:
        return expit(_floats(z))

    def slope(self, values: ArrayLike) -> np.ndarray:
        return 1 / (_floats(values) * (1 - _floats(values)))

    def moments(self, mean: ArrayLike, var: ArrayLike) -> Moments:
        mean, sd = _floats(mean), np.sqrt(_floats(var))
        # Even steps cope with a wide normal, across which the curve is nearly a jump.
        nodes = np.linspace(-6, 6, 61)
        weights, middle = np.exp(-(nodes**2) / 2), expit(mean)
        first, second = np.zeros((2, *np.broadcast_shapes(mean.shape, sd.shape)))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            shift = expit(mean + node * sd) - middle
            first, second = first + weight * shift, second + weight * shift**2
        return middle + first, np.maximum(second - first**2, 0)


@dataclass(frozen=True)
class Sqrt(Transform):
    """The square root, with negative z mapped back to 0.

    Its slope at 0 is infinite. So a zero stands for the interval from 0 to `zero_width`, and
    takes the mean slope over that interval.
    """

    name = "sqrt"
    lower = 0.0
    domain = "of at least 0"
    zero_width: float = 0.5

    def forward(self, values: ArrayLike) -> np.ndarray:
        return np.sqrt(_floats(values))

    def inverse(self, z: ArrayLike) -> np.ndarray:
        return np.maximum(_floats(z), 0) ** 2

    def slope(self, values: ArrayLike) -> np.ndarray:
        values = _floats(values)
        return 0.5 / np.sqrt(np.where(values == 0, self.zero_width / 4, values))

    def recentred(self, z: np.ndarray, var: Any) -> np.ndarray:
        return np.minimum(z, np.sqrt(np.maximum(z**2 - var, 0)))

    def moments(self, mean: ArrayLike, var: ArrayLike) -> Moments:
        mean, var = _floats(mean), _floats(var)
        # Work from the moments of the tail across zero, so that nothing large is subtracted.
        b = np.minimum(abs(mean) / np.sqrt(np.where(var > 0, var, 1)), 40)
        b2 = b * b
        density = np.exp(-b2 / 2) / np.sqrt(2 * np.pi)
        mills = np.sqrt(np.pi / 2) * erfcx(b / np.sqrt(2))
        second = var * density * ((b2 + 1) * mills - b)
        fourth = var**2 * density * ((b2 * (b2 + 6) + 3) * mills - b * (b2 + 5))
        whole = mean**2 + var
        spread = 4 * mean**2 * var + 2 * var**2 - fourth + (2 * whole - second) * second
        return (
            np.where(mean > 0, whole - second, second),
            np.maximum(np.where(mean > 0, spread, fourth - second**2), 0),
        )


def get_transform(name: str | None, values: ArrayLike = (), **state: Any) -> Transform:
    """Return a transform by name, suited to the observed `values`."""
    kind = next((kind for kind in (Transform, Log, Log1p, Sqrt) if kind.name == name), None)
    if kind is None:
        raise DataError(f"Unknown transform {name!r}. Use None, 'log', 'log1p' or 'sqrt'.")
    values = _floats(values)
    if kind is Sqrt and (values > 0).any():
        return Sqrt(float(values[values > 0].min()) / 2)
    return kind(**state)
