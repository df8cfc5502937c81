"""Fit a covariance to a sample variogram by weighted least squares."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pmst._errors import DataError
from pmst._program import Program
from pmst.classical._held import hold
from pmst.classical._objectives import cressie, gneiting, on_marginals
from pmst.classical._search import LeastSquaresSearch
from pmst.classical._variogram import Variogram
from pmst.cov import is_stationary, semivariance, tensor
from pmst.data import grid
from pmst.engines import Engine
from pmst.gp import Point, kernel_function, kernel_inputs
from pmst.model import Prior, Spec, check_prior, unknown
from pmst.results import Fit, Validation, plug_in

_OBJECTIVES = {"cressie": cressie, "gneiting": gneiting}


class LeastSquaresFit:
    """The result of `fit_wls`. Its predictions take the fitted parameters for the truth.

    Attributes
    ----------
    parameters : pandas.Series
        The fitted and the fixed values, named as in `pmst.fit`. One that the sample cannot show
        is NaN.
    cov : Covariance
        The fitted covariance, without measurement error, for `krige` or `pm.gp`.
    sigma : float
        The standard deviation of measurement error.
    loss : float
        The weighted sum of squares over all lags.
    sample : Variogram
        What was fitted.
    """

    def __init__(
        self, sample: Variogram, model: Prior, point: Point, shown: Mapping[str, Any], loss: float
    ) -> None:
        rows, self._spec = sample._observations, model.spec
        self._free = {rv.name: point[rv.name] for rv in model.pymc.free_RVs}
        known = Prior(rows, hold(self._spec, self._free, rows.X.shape[1]))
        self.sample, self.loss, self.cov, self.sigma = (
            sample,
            loss,
            known.cov,
            float(known.noise.sigma),
        )
        priors = model.parameters.priors
        defaults = {name: v for name, v in priors.items() if not isinstance(v, Variable)}
        # A range that is fixed by default stands in for one that the data cannot show.
        defaults |= {name: np.nan for name in defaults if name.startswith("ls_")}
        if rows.schema.time_name is None:
            defaults = {}
        self.parameters = pd.Series(
            {
                f"{name}{list(index) or ''}": float(entry)
                for name, value in {**shown, **defaults, **self._spec.priors}.items()
                for index, entry in np.ndenumerate(value)
            }
        )

    def __repr__(self) -> str:
        return f"Least-squares fit, with loss {self.loss:.6g}\n" + self.parameters.to_string(
            float_format="{:.4g}".format
        )

    def variogram(self, h: Any, u: Any, direction: Any = None) -> np.ndarray:
        """Return the fitted semivariance of two measurements, so with ``sigma ** 2`` at lag zero.

        Parameters
        ----------
        h, u : array_like
            Distances and time lags, which are broadcast against each other. NaN gives NaN.
        direction : array_like, optional
            A vector in space, from the earlier point to the later. The first axis by default.
        """
        h, u = np.asarray(h, float), np.asarray(u, float)
        gamma = Program([], [semivariance(self.cov, h, u, direction)])()[0]
        return np.where(np.isnan(h + u), np.nan, gamma + self.sigma**2)

    @cached_property
    def _fit(self) -> Fit:
        return plug_in(self.sample._observations, self._spec, self._free)

    def grid(
        self, resolution: float | Sequence[float], times: Any = None, *, within: Any = None
    ) -> xr.Dataset:
        """Return a regular grid over the data, as `pmst.Fit.grid` does."""
        return grid(self.sample._observations, resolution, times, within)

    def predict(self, targets: Any, *args: Any, **options: Any) -> xr.Dataset:
        """Krige on the data's scale. The arguments and result are those of `pmst.Fit.predict`."""
        return self._fit.predict(targets, *args, **options)

    def cross_validate(
        self, by: Any, *, horizon: Any = None, progressbar: bool = True
    ) -> Validation:
        """Predict each row without its fold, as `pmst.Fit.cross_validate` does by default."""
        return self._fit.cross_validate(by, horizon=horizon, progressbar=progressbar)

    def validate(self, data: Any, *, horizon: Any = None, progressbar: bool = True) -> Validation:
        """Score the predictions of withheld rows, as `pmst.Fit.validate` does."""
        return self._fit.validate(data, horizon=horizon, progressbar=progressbar)


def fit_wls(
    sample: Variogram,
    family: str | Callable[..., Any] = "gneiting",
    *,
    weights: Literal["cressie", "gneiting"] = "cressie",
    marginals_first: bool = False,
    fixed: Mapping[str, Any] | None = None,
    anisotropic: bool = False,
    engine: str | Engine = "auto",
) -> LeastSquaresFit:
    """Fit a covariance family to a sample variogram by weighted least squares.

    The search runs from eight starting points, and gives the same answer on every call. A family
    that depends on direction is fitted to the variogram split by direction.

    Parameters
    ----------
    sample : Variogram
        From `variogram`. Its formula and transform are also those of the predictions.
    family : str or callable
        As in `pmst.fit`: a name, or a function that builds a stationary covariance from random
        variables. Their priors give only the starting values and the allowed ranges.
    weights : {"cressie", "gneiting"}
        Cressie's weights are each cell's pairs over the squared model semivariance. Gneiting's
        eq. 22 fits the correlations of all ordered pairs of stations at the sample's time lags,
        and takes the sill from the variance within stations.
    marginals_first : bool
        Fit the two marginals first, as De Iaco and Gneiting do. The other lags then settle only
        what those leave open, such as ``k1`` or ``beta``.
    fixed : dict, optional
        From a parameter's name to the value at which to hold it.
    anisotropic, engine
        As in `pmst.fit`. The engine serves the predictions.

    Returns
    -------
    LeastSquaresFit
    """
    if not isinstance(sample, Variogram):
        raise DataError(
            f"fit_wls takes the result of variogram(data, ...), got {type(sample).__name__}."
        )
    if str(weights) not in _OBJECTIVES:
        raise unknown("weights", weights, _OBJECTIVES)
    rows, fixed = sample._observations, _numbers(fixed)
    columns = rows.X.shape[1]
    model = Prior(rows, hold(Spec(family, {}, anisotropic, engine), fixed, columns))
    if not is_stationary(model.cov):
        raise DataError(
            "Only a stationary covariance has a variogram, and this one is not known to be. Leave "
            "out WhiteNoise, since sigma is fitted anyway, and put trends in the formula."
        )
    inputs = kernel_inputs(model.pymc.basic_RVs, model.cov, columns)
    draw = kernel_function(
        model.pymc.basic_RVs, model.cov, pt.square(tensor(model.noise.sigma)), inputs
    )
    search = LeastSquaresSearch(model.pymc)
    # Away from the centre, where a velocity is zero and would not show.
    probes = [draw(search.point(z)) for z in search.starts()[::-1]]
    probe = next((p for p in probes if np.isfinite(p.kernel.variance(rows.X[:1]))), probes[-1])
    probe.kernel.check()
    objective, same_time = _OBJECTIVES[weights](sample, probe)
    if objective.size < max(search.size, 1):
        raise DataError(
            f"The sample has {objective.size} values, too few for {search.size} parameters. Use "
            "more distance_bins or time_lags, or hold some parameters with fixed=."
        )
    first = on_marginals(objective, same_time) if marginals_first else None
    point, seen = search.minimise(lambda point: objective.residuals(draw(point)), first)
    loss = float(np.square(objective.residuals(draw(point))[:-1]).sum())
    return LeastSquaresFit(sample, model, point, {**seen, **fixed}, loss)


def _numbers(fixed: Any) -> dict[str, np.ndarray]:
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping) or any(isinstance(v, Variable) for v in fixed.values()):
        raise DataError(f"fixed= takes a dict from names to numbers, got {fixed!r}.")
    return {name: check_prior(name, value) for name, value in fixed.items()}
