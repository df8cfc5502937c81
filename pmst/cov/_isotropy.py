"""Which covariances depend on space through the distance alone."""

from collections.abc import Sequence
from typing import Any

from pymc.gp import cov as pmcov

from pmst.cov._classical import Nugget
from pmst.cov._family import Pair
from pmst.cov._geometry import Frozen, Metric
from pmst.cov._integrated import HalfNormalMixture, SpaceTime
from pmst.cov._lags import is_stationary
from pmst.cov._mixtures import IntegratedProductSum, Mixture
from pmst.cov._parameters import as_parameter, shape_of
from pmst.cov._pymc import inherits
from pmst.cov._radial import Radial
from pmst.cov._validity import parts


def is_isotropic(cov: Any) -> bool:
    """Whether `cov` is a function of distance and |time lag|, whatever its parameters' values.

    Time is the last column. A covariance is even, so symmetry in time follows from that in space.
    """
    space = range(getattr(cov, "input_dim", 0) - 1)
    return len(space) > 0 and is_stationary(cov) and _ignores_direction(cov, space)


def _ignores_direction(cov: Any, columns: Sequence[int]) -> bool:
    """Whether it is known that no rotation or reflection of these input columns changes `cov`."""
    if not isinstance(cov, pmcov.Covariance):
        return True
    if type(cov) in (pmcov.Add, pmcov.Prod, pmcov.Exponentiated):
        return all(_ignores_direction(part, columns) for part in parts(cov))
    own = [i for i, column in enumerate(cov.active_dims) if column in columns]
    if len(own) < len(columns):
        return not own
    if inherits(cov, Nugget, ("formula",)):
        return True
    if inherits(cov, Radial, ("formula",)) or inherits(cov, pmcov.Stationary, ("full",)):
        return type(cov) is not pmcov.Periodic and _is_scalar(cov.ls)
    if cov.n_dims - 1 in own:
        return False
    if inherits(cov, SpaceTime, ("formula",)) or type(cov) is HalfNormalMixture:
        return all(_is_scalar(getattr(cov, name)) for name in cov._arrays)
    if isinstance(cov, Pair):
        seen = [cov.space, *parts(cov)[2:]]
        return max(own) < cov.space.input_dim and all(_ignores_direction(k, own) for k in seen)
    plain = isinstance(cov, Metric | Frozen | Mixture | IntegratedProductSum)
    return plain and all(_ignores_direction(part, own) for part in parts(cov))


def _is_scalar(scale: Any) -> bool:
    return shape_of(as_parameter(scale)) in [(), (1,)]
