"""Gneiting's nonseparable family, and the rules for which kernels may enter it."""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.tensor.variable import TensorVariable

from pmst._errors import ValidityError
from pmst.cov import _pymc
from pmst.cov._distance import Distance, Lags, coincide
from pmst.cov._family import Pair
from pmst.cov._geometry import Anisotropic
from pmst.cov._lags import active, evaluate
from pmst.cov._parameters import Parameter, as_parameter, is_number, product, scale_of, tensor
from pmst.cov._radial import Radial
from pmst.cov._validity import FRACTION, UP_TO_ROUNDING, Condition, parts, show

_BUILT_FROM_PHI = (Anisotropic, pmcov.Add, pmcov.Prod, pmcov.Exponentiated)


class Gneiting(Pair):
    r"""Gneiting's family, in which correlation in space reaches further at longer time lags.

    .. math::

        C(h, u) = C_t(u) \, [(1 - n) \, C_s(h / \psi(u)^{\beta/2}) + n \, 1\{h = 0\}],
        \qquad C_t = \psi^{-decay}

    Valid in d space dimensions when decay ≥ beta · d / 2 (Gneiting 2002, eqs. 11, 14, 16, 21).

    Parameters
    ----------
    space : Covariance
        `PoweredExponential`, `Matern`, `Cauchy` or `Sech`; PyMC's ``ExpQuad``, ``Exponential``,
        ``Matern12/32/52`` or ``RatQuad``; or an `Anisotropic`, a sum or a product of them.
    time : Covariance
        `Cauchy`, `Logarithmic` or `Rational`. The last two have decay 1; ``time ** p`` has p.
    beta : float or tensor
        The interaction, from 0 (separable) to 1.
    nugget : float or tensor
        The share n of the variance that belongs to each site alone, from 0 to 1.
    dilate : {"space", "time"}
        With ``"time"``, the two marginals swap roles (eq. A.1), and the nugget is at u = 0.
    input_dim, active_dims
        As in `Separable`.
    """

    bounds = {"beta": FRACTION, "nugget": FRACTION}
    beta: Parameter
    nugget: Parameter

    def __init__(
        self,
        space: pmcov.Covariance,
        time: pmcov.Covariance,
        beta: Parameter,
        nugget: Parameter = 0.0,
        dilate: Literal["space", "time"] = "space",
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if dilate not in ("space", "time"):
            raise ValueError(f"dilate must be 'space' or 'time', got {dilate!r}.")
        self.dilate = dilate
        super().__init__(space, time, input_dim, active_dims, beta=beta, nugget=nugget)

    def _roles(self, of_space: Any, of_time: Any) -> tuple[Any, Any]:
        """Order a pair as (that of φ, that of ψ)."""
        return (of_space, of_time) if self.dilate == "space" else (of_time, of_space)

    def _check_form(self) -> None:
        phi, psi = self._roles(self.space, self.time)
        phi_role, psi_role = self._roles("space", "time")
        if (culprit := _not_phi(phi)) is not None:
            raise ValidityError(
                f"{self._name} needs a completely monotone {phi_role}, got "
                f"{type(culprit).__name__}. Use PoweredExponential, Matern, Cauchy or Sech, and "
                "nugget= for a nugget. ProductSum takes any kernel."
            )
        if _decay(psi) is None:
            raise ValidityError(
                f"{self._name} needs Cauchy, Logarithmic or Rational as its {psi_role}, got "
                f"{type(psi).__name__}. Put a variance or a further kernel outside: "
                "variance * Gneiting(...)."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        phi, psi = self._roles(self.space, self.time)
        d, decay = _dimension(phi), _decay(psi)
        yield Condition(
            f"{self._name}_decay_and_beta",
            decay - self.beta * (d / 2),
            UP_TO_ROUNDING,
            (decay, self.beta),
            lambda decay, beta: (
                f"{self._name} needs decay >= beta * d / 2 = {show(beta * d / 2)} in {d} "
                f"dimension{'s' * (d > 1)}, got decay={show(decay)}. Raise decay or lower beta."
            ),
        )

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        phi, psi = self._roles(self.space, self.time)
        h, u = self._roles(*self._split(lags))
        log_psi = _log_psi(psi, u)
        value = _stretched(phi, h, product(-0.5 * self.beta, log_psi))
        if not is_number(self.nugget, 0):
            # Taking out 1 - nugget leaves one addition at the full shape. It must not be 0.
            shared = (1 - self.nugget) + 1e-100
            value = value + tensor(self.nugget / shared) * coincide(active(phi, h))
            scale = product(scale, shared)
        return product(product(scale, pt.exp(-_decay(psi) * log_psi)), value)


def _not_phi(cov: Any) -> Any:
    """Return a part of `cov` that is not a scale mixture of Gaussians, if there is one."""
    if type(cov) in _BUILT_FROM_PHI:
        return next((bad for bad in map(_not_phi, parts(cov)) if bad is not None), None)
    if isinstance(cov, Radial):
        return None if cov.completely_monotone and cov._is_stationary() else cov
    if isinstance(cov, pmcov.BaseCovariance):
        return None if type(cov) in (*_pymc.MONOTONE, pmcov.Constant) else cov
    return None if np.ndim(cov) == 0 else cov


def _dimension(phi: Any) -> int:
    return _dimension(phi.cov) if type(phi) is Anisotropic else phi.n_dims


def _stretched(phi: Any, columns: Lags, log_factor: Parameter) -> Parameter:
    """Evaluate φ at the lags times ``exp(log_factor)``."""
    if is_number(log_factor, 0):
        return evaluate(phi, columns)
    lags = active(phi, columns)
    if type(phi) is Anisotropic:
        return _stretched(phi.cov, phi._transform(lags), log_factor)
    if isinstance(phi, Radial):
        return phi.profile(Distance.of(lags, phi.ls).stretched(log_factor).value)
    if type(phi) in _pymc.MONOTONE:
        ls = scale_of(phi, "ls", len(lags))
        return _pymc.profile(phi, Distance.of(lags, ls).stretched(log_factor))
    factor = pt.exp(log_factor)
    return evaluate(phi, [column * factor for column in columns])


def _decay(psi: Any) -> Parameter:
    """Return the decay of a kernel ψ^−decay, or None for any other kernel."""
    if type(psi) is Anisotropic:
        return _decay(psi.cov)
    if type(psi) is pmcov.Exponentiated:
        inner = _decay(psi.kernel)
        return None if inner is None else inner * as_parameter(psi.power)
    return psi.decay if getattr(psi, "_has_psi", False) else None


def _log_psi(psi: Any, columns: Lags) -> TensorVariable:
    if type(psi) is pmcov.Exponentiated:
        return _log_psi(psi.kernel, columns)
    lags = active(psi, columns)
    if type(psi) is Anisotropic:
        return _log_psi(psi.cov, psi._transform(lags))
    return pt.log(psi._psi(Distance.of(lags, psi.ls).value))
