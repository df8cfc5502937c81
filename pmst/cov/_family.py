"""The bases of covariances of space and time, and of those built from other covariances."""

from collections.abc import Sequence
from typing import Any

from pymc.gp.cov import Covariance
from pytensor.tensor.variable import TensorVariable

from pmst._errors import ValidityError
from pmst.cov import _lags
from pmst.cov._base import Stationary
from pmst.cov._distance import Lags
from pmst.cov._parameters import Parameter, tensor


class Family(Stationary):
    """A covariance of space and time."""

    def variogram(self, h: Any, u: Any = None, direction: Any = None) -> TensorVariable:
        """Return the semivariance C(0, 0) − C(h, u).

        Parameters
        ----------
        h, u : array_like
            Distances in space and lags in time. They are broadcast against each other. Without
            `u`, every column counts as space.
        direction : array_like, optional
            The direction in space along which `h` is taken. The first axis by default.

        Returns
        -------
        tensor
            Call ``.eval()`` for numbers.
        """
        return _lags.variogram(self, h, u, direction)

    def space_marginal(self, h: Any, direction: Any = None) -> TensorVariable:
        """Return the covariance C(h, 0). The arguments are those of `variogram`."""
        return _lags.along(self, _lags.axes(self), h, 0.0, direction)

    def time_marginal(self, u: Any) -> TensorVariable:
        """Return the covariance C(0, u). The argument is that of `variogram`."""
        return _lags.along(self, _lags.axes(self), 0.0, u, None)

    def _axes(self) -> tuple[list[int], list[int]]:
        """Return the positions of space and of time among the active columns."""
        return list(range(self.n_dims - 1)), [self.n_dims - 1]

    def _check_form(self) -> None:
        if self.n_dims < 2:
            raise ValidityError(
                f"{self._name} needs at least 2 columns, space first and time last, got 1. "
                "Count time in input_dim too."
            )


class Composite(Stationary):
    """A covariance built from others, which fix its number of active columns."""

    def __init__(
        self,
        parts: Sequence[Any],
        n_dims: int,
        input_dim: int | None,
        active_dims: Sequence[int] | None,
        **parameters: Parameter,
    ) -> None:
        self._parts = tuple(parts)
        if active_dims is None:
            if input_dim not in (None, n_dims):
                raise ValueError(
                    f"{self._name} acts on {n_dims} columns. Say which of the {input_dim} with "
                    "active_dims."
                )
        elif len(active_dims) != n_dims:
            raise ValueError(
                f"{self._name} acts on {n_dims} columns, but active_dims lists {len(active_dims)}."
            )
        if input_dim is None:
            input_dim = n_dims if active_dims is None else int(max(active_dims)) + 1
        super().__init__(input_dim, active_dims, **parameters)

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the covariance at the lags of the active columns."""
        return tensor(self._scaled(lags, 1.0))

    def _width(self, role: str, part: Any) -> int:
        if not isinstance(part, Covariance):
            raise TypeError(
                f"{self._name} needs {role} to be a covariance with an input_dim, such as "
                f"pmst.cov.Matern(2, ls, nu), got {type(part).__name__}."
            )
        return int(part.input_dim)

    def _stationary_width(self, role: str, part: Any) -> int:
        width = self._width(role, part)
        if not _lags.is_stationary(part):
            raise ValidityError(
                f"{self._name} needs a stationary {role}, and this {type(part).__name__} is not "
                "known to be one. Add or multiply the other parts outside; in place of "
                "WhiteNoise, use pmst.cov.Nugget."
            )
        return width


class Pair(Composite, Family):
    """A family built from a covariance of the first columns and one of the last."""

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        input_dim: int | None,
        active_dims: Sequence[int] | None,
        others: Sequence[Any] = (),
        **parameters: Parameter,
    ) -> None:
        self.space, self.time = space, time
        n_dims = self._width("space", space) + self._width("time", time)
        super().__init__([space, time, *others], n_dims, input_dim, active_dims, **parameters)

    def _axes(self) -> tuple[list[int], list[int]]:
        return list(self.space.active_dims), list(self.space.input_dim + self.time.active_dims)

    def _split(self, lags: Lags) -> tuple[Lags, Lags]:
        return lags[: self.space.input_dim], lags[self.space.input_dim :]
