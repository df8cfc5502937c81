"""Families that are weighted sums of other covariances.

References are to De Iaco, Myers and Posa (2002), "Nonseparable space-time covariance models: some
parametric families".
"""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from pymc.gp.cov import Covariance

from pmst.cov._distance import Lags, origin
from pmst.cov._family import Composite, Family
from pmst.cov._lags import axes, evaluate
from pmst.cov._parameters import Parameter, as_parameter, entry, product, shape_of, total
from pmst.cov._products import COEFFICIENTS
from pmst.cov._validity import NON_NEGATIVE, POSITIVE, Condition, within


class WeightedSum(Composite, Family):
    """A sum of its parts, with non-negative weights."""

    bounds = {"weights": NON_NEGATIVE}
    weights: Parameter

    def _term_lags(self, i: int, lags: Lags) -> Lags:
        return lags

    def _check_form(self) -> None:
        if (shape := shape_of(self.weights)) != (len(self._parts),):
            raise ValueError(
                f"{self._name} needs a vector of {len(self._parts)} weights, got shape {shape}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield within(self._name, "sum of weights", self.weights.sum(), POSITIVE)

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        weights = [product(scale, entry(self.weights, i)) for i in range(len(self._parts))]
        seen = [self._term_lags(i, lags) for i in range(len(self._parts))]
        return total(*map(evaluate, self._parts, seen, weights))


class Mixture(WeightedSum):
    """The mixture Σ w_i · build(a_i): any mixing density, by quadrature (De Iaco, theorem 1).

    Parameters
    ----------
    build : callable
        Takes one node, and returns a stationary covariance.
    nodes : vector
        The nodes a_i, numbers or a tensor. The rows of a matrix are passed whole.
    weights : vector
        One weight per node, the mixing density included. None may be negative.
    input_dim, active_dims
        As in `Separable`.
    """

    _arrays = ("weights",)

    def __init__(
        self,
        build: Callable[[Parameter], Covariance],
        nodes: Parameter,
        weights: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self.nodes = as_parameter(nodes)
        count = shape_of(self.nodes)[0] if np.ndim(self.nodes) else 0
        parts = [build(entry(self.nodes, i)) for i in range(count)]
        widths = {self._stationary_width("build(node)", part) for part in parts}
        if len(widths) != 1:
            raise ValueError(
                f"{self._name} needs a vector of nodes, whose covariances have one input_dim. "
                f"Got {count} nodes and input_dim {sorted(widths)}."
            )
        super().__init__(parts, widths.pop(), input_dim, active_dims, weights=weights)

    def _axes(self) -> tuple[list[int], list[int]]:
        return axes(self._parts[0])


class IntegratedProductSum(Composite, Family):
    """The integrated product-sum k1 F(h, u) + k2 F(h, 0) + k3 F(0, u).

    Valid for any stationary family F (De Iaco, eqs. 16, 18, 20, 22, 24).

    Parameters
    ----------
    joint : Covariance
        The family F, such as `GammaMixture`.
    k1, k2, k3 : float or tensor
        As in `ProductSum`: k1 > 0, and k2, k3 ≥ 0.
    input_dim, active_dims
        As in `Separable`.
    """

    bounds = COEFFICIENTS
    k1: Parameter
    k2: Parameter
    k3: Parameter

    def __init__(
        self,
        joint: Covariance,
        k1: Parameter,
        k2: Parameter,
        k3: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self.joint = joint
        width = self._stationary_width("joint", joint)
        super().__init__([joint], width, input_dim, active_dims, k1=k1, k2=k2, k3=k3)

    def _axes(self) -> tuple[list[int], list[int]]:
        return axes(self.joint)

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        time = self._axes()[1]
        h = [origin(lag) if j in time else lag for j, lag in enumerate(lags)]
        u = [lag if j in time else origin(lag) for j, lag in enumerate(lags)]
        terms = [(lags, self.k1), (h, self.k2), (u, self.k3)]
        return total(*(evaluate(self.joint, at, product(scale, k)) for at, k in terms))
