"""What the user chose, apart from the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pymc as pm

from pmst._errors import DataError
from pmst.data import Observations
from pmst.engines import Wanted, check_engine
from pmst.likelihoods import Likelihood
from pmst.model._families import FAMILIES
from pmst.model._likelihood import likelihood_kind
from pmst.model._parameters import check_prior, unknown


@dataclass(frozen=True)
class Spec:
    """The arguments of `pmst.fit` that describe the model."""

    family: str | Callable[..., Any] = "gneiting"
    priors: Mapping[str, Any] = field(default_factory=dict)
    anisotropic: bool = False
    engine: Wanted = "auto"
    #: By variable. Any other is Gaussian.
    likelihoods: Mapping[str, Any] = field(default_factory=dict)
    season: Any = None
    #: None leaves their number to the data.
    structures: int | None = 1
    #: The coefficient of ``offset(...)``.
    offsets: float = 1.0

    def kind(self, part: Observations) -> type[Likelihood]:
        """The class of a variable's likelihood."""
        return likelihood_kind(self.likelihoods.get(part.schema.response, "normal"))

    def __post_init__(self) -> None:
        if isinstance(self.family, pm.gp.cov.BaseCovariance):
            raise DataError("family= takes a function that builds the covariance: lambda: cov.")
        if isinstance(self.family, type) and issubclass(self.family, pm.gp.cov.BaseCovariance):
            raise DataError(
                "family= takes a name such as 'gneiting', or a function that builds the "
                f"covariance with its priors; got the class {self.family.__name__}."
            )
        if not callable(self.family) and str(self.family) not in FAMILIES:
            raise unknown("family", self.family, FAMILIES)
        if callable(self.family) and self.anisotropic:
            raise DataError("Use pmst.cov.Anisotropic inside your family, not anisotropic=True.")
        if self.structures not in (None, 1, 2, 3) or isinstance(self.structures, bool | float):
            raise DataError(f"structures= takes 1, 2 or 3, got {self.structures!r}.")
        if callable(self.family) and self.structures != 1:
            raise DataError("Add the structures up inside your family, and leave structures= out.")
        check_engine(self.engine)
        if not isinstance(self.priors, Mapping):
            raise DataError(f"priors= takes a dict from names to priors, got {self.priors!r}.")
        checked = {name: check_prior(name, prior) for name, prior in self.priors.items()}
        object.__setattr__(self, "priors", checked)
