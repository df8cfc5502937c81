"""What a term may add to the model.

Every model is Gaussian rows, or stand-ins for them, with

    covariance = S (sum of the kernels) S + Z B Z' + noise,

where S holds a factor for each row, and Z B Z' is the trend and the random effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmst.data import Block, Observations
from pmst.gp import Bands, Effect
from pmst.model._parameters import Parameters
from pmst.model._spec import Spec

#: Fitted rows, further rows, or targets.
Table = Observations | Block


class Context(NamedTuple):
    """What a term is built from. `terms` holds the model's terms so far, by name."""

    rows: Observations
    spec: Spec
    p: Parameters
    terms: dict[str, Any]


class RandomEffect(ABC):
    """Normal coefficients of some `columns` at the rows, with a symbolic `covariance`.

    `Fit.coefficient` finds it by `name`, and adds the trend's coefficient that is called `fixed`.
    That needs it to have `levels`, or to be a field `in_space`.
    """

    name: str
    fixed: str = ""
    levels: Sequence[str] = ()
    in_space = False
    columns: np.ndarray
    covariance: Any
    #: Symbolic values, which `at` and `of_targets` get as numbers.
    parameters: Sequence[Any] = ()

    @abstractmethod
    def of_targets(self, targets: Table) -> Callable[..., Effect]:
        """From the `parameters` to what it adds at some targets."""

    def at(self, places: Any, *parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        """At some places, or at each level: the coefficients' weights, and the variance left."""
        raise NotImplementedError


class Term:
    """One part of the model, with its parameters and their priors.

    It is built as ``Term(context, **state)``, inside the PyMC model. The state is all that a saved
    fit keeps of it, beside its priors.
    """

    #: Among several variables, it comes before the names of the kernel's ratios and correlations.
    name: ClassVar[str]
    #: A stationary kernel to add. Unless it is `broadband`, the sampler sees only its own `bands`.
    cov: Any = None
    broadband: ClassVar[bool] = True
    #: The kernel's variance in each variable, over that in the first.
    weights: Sequence[Any] = (1.0,)
    #: Symbolic coefficients of `scale_columns`, in the logarithm of the rows' factors.
    scale: Any = None
    #: The same for the noise's sd over those factors, if it differs by row.
    noise_scale: Any = None

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        """What it learns from a new table, as JSON can hold it; or None if it is not wanted."""
        return {}

    def scale_columns(self, rows: Table) -> np.ndarray:
        """One for each coefficient in `scale`."""
        raise NotImplementedError

    def effects(self, rows: Observations) -> list[RandomEffect]:
        """Those that it adds, laid out for conditioning on these rows."""
        return []

    def bands(self) -> list[Bands]:
        """For the sampler: variances that the data tell of, beyond those of a broadband kernel."""
        return []

    def __str__(self) -> str:
        """What ``print(fit)`` says of it."""
        return ""
