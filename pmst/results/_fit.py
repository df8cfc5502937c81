"""A fitted model, and what can be asked of it."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmst._compat import groups_of
from pmst._errors import DataError
from pmst._parallel import limited
from pmst.data import Observations, grid, map_attrs, read_canvas, read_regions, read_targets
from pmst.engines import Engine
from pmst.gp import Request
from pmst.model import OBSERVED, Model, model_groups, portable, restore_model, unknown
from pmst.results import (
    _aggregate,
    _coefficient,
    _derive,
    _effect,
    _groups,
    _lazy,
    _loo,
    _parts,
    _predict,
    _storage,
    _suggest,
    _summary,
    _update,
    _validation,
)
from pmst.results._approximation import approximation
from pmst.results._inference import infer
from pmst.results._predictor import Predictor
from pmst.results._scores import Validation
from pmst.sampling import Options

Numbers = float | Sequence[float] | None
Call = TypeVar("Call", bound=Callable[..., Any])


def _on_its_cores(method: Call) -> Call:
    """Keep a method to the number of cores that the fit was given."""

    @wraps(method)
    def within(self: "Fit", *args: Any, **kwargs: Any) -> Any:
        with limited(self._options.get("cores")):
            return method(self, *args, **kwargs)

    return cast(Call, within)


class Fit:
    """The result of `pmst.fit` or `pmst.load`.

    Attributes
    ----------
    idata : InferenceData or DataTree
        ArviZ's own object. Parameters are in the table's units, and variances on the transformed
        scale. The trend's coefficients are ``trend``, along ``term``.
    """

    def __init__(self, model: Model, idata: Any, options: Mapping[str, Any]) -> None:
        self._model, self.idata, self._options = model, idata, options
        self._kept: Predictor | None = None

    @property
    def model(self) -> pm.Model:
        """The PyMC model, with the trend integrated out. Its observed variable is ``y``.

        ``pm.sample_posterior_predictive`` on it would draw the trend from its prior. Use
        `sample_posterior_predictive`.
        """
        return self._model.pymc

    @property
    def engine(self) -> Engine:
        """The engine in use, with its settings."""
        return self._model.process.plan().engine

    @property
    def dropped(self) -> int:
        """The number of rows that had no response."""
        return self._rows.dropped

    @property
    def parts(self) -> dict[str, "Fit"]:
        """A hurdle's ``"presence"``, and its ``"amount"`` where there is any, each as a fit.

        Among several variables, the first is called as in ``"catch: presence"``. It is empty
        without a hurdle.
        """
        model, parts = self._model, self._rows.parts
        each = {parts[v].label("presence", parts): (one, v) for v, one in model.gates.items()}
        both: Any = each and each | {"amount": (model.without_gates(), None)}
        return {
            name: Fit(one, _parts.own_groups(model, self.idata, v), self._options)
            for name, (one, v) in both.items()
        }

    @property
    def _rows(self) -> Observations:
        return self._model.observations

    @property
    def _stats(self) -> xr.Dataset:
        return groups_of(self.idata).get("sample_stats", xr.Dataset())

    def __repr__(self) -> str:
        return _summary.describe(self._model, self._stats)

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (portable(self._model), self.idata, self._options)

    def summary(self) -> pd.DataFrame:
        """Return each parameter's mean, sd, 5, 50 and 95% points, bulk ESS and R-hat."""
        return _summary.summary(groups_of(self.idata)["posterior"])

    def grid(
        self, resolution: float | Sequence[float], times: Any = None, *, within: Any = None
    ) -> xr.Dataset:
        """Return a regular grid over the data, for `predict`.

        Add covariates to it as variables, and a boolean variable ``mask`` to skip cells.

        Parameters
        ----------
        resolution : float or sequence of float
            The spacing in the unit of the place columns, or in km for longitude and latitude.
            Two values for three columns leave the third to be added as a variable.
        times : scalar or sequence
            Dates or numbers, like the observed ones. A survey without times takes none.
        within : GeoDataFrame, GeoSeries or shapely geometry, optional
            Cover these polygons instead of the data, and mask the cells outside them.

        Examples
        --------
        >>> grid = fit.grid(10, times=["2005-02-07"], within=germany)
        """
        return grid(self._rows, resolution, times, within)

    @_on_its_cores
    def predict(
        self,
        targets: Any,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        exceed: Numbers = None,
        noise: bool = True,
        draws: int = 0,
        chunks: Any = None,
        *,
        posterior_draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Krige, as a mixture over the posterior, on the data's scale.

        Parameters
        ----------
        targets : DataFrame, GeoDataFrame or xarray.Dataset
            Places, times and covariates, under the fitted table's column names.
        quantiles : sequence of float
            Levels between 0 and 1.
        exceed : float or sequence of float, optional
            Thresholds for the probability of exceedance.
        noise : bool
            Whether to predict a new measurement, or its expected value given the field: a
            concentration, a rate or a probability. Where it has none, as for Student-t under a
            logarithm, its median is taken, and the attribute ``comment`` says so. A measurement
            stops at any limit that was given as a number, or that the targets have as a column.
        draws : int
            The number of joint draws over all targets.
        chunks : int, "auto" or dict, optional
            Return a lazy, Dask-backed result, with about this many targets a task, or with these
            sizes by dimension.
        posterior_draws : int
            How many draws of the parameters to mix. They are chosen to match the whole posterior.
        random_seed : int or numpy.random.Generator, optional
            For `draws`. Nothing else is random.
        progressbar : bool
            Whether to show progress on large jobs.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``quantiles``, and on request ``exceedance`` and ``draws``. A table
            gives the dimension ``point``, in row order; a grid keeps its dimensions. Several
            variables add the dimension ``variable``, and their draws are joint.

        Warns
        -----
        FitWarning
            If under a logarithm the mean lies far out in the tail. Use the median then.

        Examples
        --------
        >>> maps = fit.predict(fit.grid(10, times="2024-01-10"), exceed=12)
        >>> fit.predict(pd.DataFrame({"x": [150], "y": [200], "date": ["2024-01-05"]}))["mean"]
        """
        request = Request(quantiles, exceed, noise, draws, random_seed, progressbar)
        cells = [read_targets(part.schema, targets) for part in self._rows.parts]
        predictor = predictor_of(self, posterior_draws)
        if chunks is None:
            found = _predict.predict(predictor, cells, request)
        elif draws:
            raise ValueError("Joint draws tie all targets together: ask without chunks=.")
        else:
            pairs = zip(predictor.each(), cells, strict=True)
            found = [_lazy.predict(*pair, request, chunks) for pair in pairs]
        attrs = map_attrs(self._rows, cells[0].times)
        return _predict.by_variable(found, self._rows).assign_attrs(attrs)

    @_on_its_cores
    def effect(
        self,
        column: str,
        values: Any = None,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        *,
        posterior_draws: int = 100,
    ) -> xr.Dataset:
        """Return what one covariate adds to the trend, less its mean over the fitted rows.

        It sums all the terms that read the column, and is on the field's scale. Other covariates
        are held at their medians.

        Parameters
        ----------
        column : str
            Such as ``"depth"``, also if the formula has ``s(log(depth))``.
        values : array_like, optional
            Where to give it. By default over the column's range, or at each category.
        quantiles, posterior_draws
            As in `predict`.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd`` and ``quantiles``, along the column and any category that it interacts
            with. A hurdle adds the dimension ``part``, and several variables ``variable``.

        Examples
        --------
        >>> fit.effect("depth", [50, 100, 200])["quantiles"]
        """
        return _effect.effects(
            predictor_of(self, posterior_draws), column, values, Request(quantiles)
        )

    @_on_its_cores
    def coefficient(
        self,
        name: str,
        targets: Any = None,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        exceed: Numbers = None,
        *,
        posterior_draws: int = 100,
    ) -> xr.Dataset:
        """Return a coefficient from ``varying=``, as a map or for each category.

        It includes the trend's coefficient of the same covariate, and is on the field's scale.

        Parameters
        ----------
        name : str
            Such as ``"depth"`` or ``"C(observer)"``. Among several variables, ``"Tmax: depth"``.
        targets : DataFrame, GeoDataFrame or xarray.Dataset, optional
            The places, for a coefficient that varies in space. Times and covariates are ignored.
        quantiles, exceed, posterior_draws
            As in `predict`. ``exceed=0`` gives the probability that the coefficient is positive.

        Returns
        -------
        xarray.Dataset
            As `predict` gives, or along the dimension ``level``.

        Examples
        --------
        >>> pmst.plot.maps(fit.coefficient("depth", fit.grid(5, times=2017)))
        """
        predictor = predictor_of(one_part(self), posterior_draws)
        return _coefficient.coefficient(predictor, name, targets, Request(quantiles, exceed))

    @_on_its_cores
    def average(
        self,
        targets: Any,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        exceed: Numbers = None,
        noise: bool = False,
        *,
        by: Any = None,
        times: Any = None,
        covariates: Any = None,
        weights: Any = None,
        draws: int = 0,
        posterior_draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Return the posterior of the mean over regions or periods: block kriging.

        The mean is taken on the data's scale, and is weighted by true area.

        Parameters
        ----------
        targets : GeoDataFrame, shapely geometry, DataFrame or xarray.Dataset
            Polygons in any CRS, a table of points, or a grid.
        quantiles, exceed, noise, posterior_draws, random_seed, progressbar
            As in `predict`, but without measurement error by default.
        by : str, pandas.Grouper or list of them, optional
            Give one result for each group: by a column or a grid's variable, by a part of the date
            such as ``"date.month"``, or by ``pd.Grouper(key="date", freq="MS")``.
        times : scalar or sequence, optional
            Take every target at each of these times, if the targets have none of their own.
        covariates : xarray object or DataFrame, optional
            For polygons: a raster or a table of points, with the formula's covariates. A column of
            the polygons serves for one that is the same all over each.
        weights : str, array_like or xarray.DataArray, optional
            A column, or one number for each target. They multiply a polygon's area, and replace
            a grid cell's. A table's points weigh 1 by default. A Series is matched by index.
            Polygons also take a raster of amounts a pixel, such as people, in place of their area.
        draws : int
            The number of draws, which are joint over all groups. Use them to compare groups.

        Returns
        -------
        xarray.Dataset
            As `predict` gives, with a dimension for each entry of `by`. A combination that has no
            target is NaN.

        Examples
        --------
        >>> months = fit.average(counties, by=["name", "date.month"], times=days, draws=1000)
        >>> change = months["draws"].sel(month=7) - months["draws"].sel(month=6)
        >>> change.quantile([0.05, 0.95], "draw")
        """
        regions = read_regions(self._rows, targets, by, times, weights, covariates)
        request = Request(quantiles, exceed, noise, draws, random_seed, progressbar)
        return _aggregate.aggregate(predictor_of(self, posterior_draws), regions, request, False)

    @_on_its_cores
    def total(
        self,
        targets: Any,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        exceed: Numbers = None,
        noise: bool = False,
        *,
        by: Any = None,
        times: Any = None,
        covariates: Any = None,
        weights: Any = None,
        draws: int = 0,
        posterior_draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Return the posterior of the sum of value × area, such as a stock from its density.

        It takes the arguments of `average`. Areas are in the square of the fit's unit of length, or
        in km² for longitude and latitude. A table's points have no area, so pass it as `weights`.
        A group with several times is summed over them too.

        Examples
        --------
        >>> index = fit.total(cells, by="year", times=[2015, 2017], weights=4)
        """
        regions = read_regions(self._rows, targets, by, times, weights, covariates)
        request = Request(quantiles, exceed, noise, draws, random_seed, progressbar)
        return _aggregate.aggregate(predictor_of(self, posterior_draws), regions, request, True)

    @_on_its_cores
    def derive(
        self,
        targets: Any,
        function: Callable[[xr.DataArray], xr.DataArray],
        *,
        times: Any = None,
        noise: bool = False,
        draws: int = 1000,
        quantiles: Numbers = (0.05, 0.5, 0.95),
        posterior_draws: int = 100,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Return the posterior of any function of the field, such as the days above a limit.

        If a Dask client is active, its workers make the draws and call the function.

        Parameters
        ----------
        targets : DataFrame, GeoDataFrame or xarray.Dataset
            As in `predict`.
        function : callable
            It gets a DataArray of a few joint draws on the data's scale, with the dimension
            ``draw`` and those of the targets. A table's columns are coordinates on ``point``, and a
            grid's variables are coordinates too. Masked cells are NaN. It returns a DataArray of
            numbers that keeps ``draw``. It is first tried on made-up values.
        times : scalar or sequence, optional
            Take every target at each of these times, which become a dimension.
        noise : bool
            Whether the draws are of new measurements, or of their expected values.
        draws : int
            The number of joint draws.
        quantiles, posterior_draws, random_seed, progressbar
            As in `predict`.

        Returns
        -------
        xarray.Dataset
            The ``mean``, ``sd``, ``quantiles`` and ``draws`` of the function's result.

        Examples
        --------
        >>> days = fit.derive(grid, lambda pm10: (pm10 > 50).sum("date"), noise=True)
        >>> north = fit.derive(cells, lambda fish: fish.y.weighted(fish).mean("point"))
        """
        if not isinstance(draws, int | np.integer) or draws < 2:
            raise ValueError(f"draws must be a whole number of at least 2, got {draws!r}.")
        request = Request(quantiles, None, noise, draws, random_seed, progressbar)
        canvas = read_canvas(self._rows, targets, times)
        return _derive.derive(predictor_of(self, posterior_draws), canvas, function, request)

    @_on_its_cores
    def compute_log_likelihood(self, *, progressbar: bool = True, joint: bool = False) -> Any:
        """Add each row's log density given all the others to `idata`, and return `idata`.

        The densities are on the data's scale, so fits with different transforms are comparable.
        Their sum is not the likelihood, so ``az.psense`` and ``az.psens`` need ``joint=True``.

        Parameters
        ----------
        progressbar : bool
            Whether to show progress.
        joint : bool
            Leave `idata` as it is, and return a copy for power scaling. Its ``log_likelihood`` is
            that of all rows together, and it has the group ``log_prior``.
        """
        if joint:
            return _groups.with_joint_log_likelihood(self._model, self.idata)
        _groups.add_log_likelihood(self._model, self.idata, progressbar)
        return self.idata

    @_on_its_cores
    def sample_posterior_predictive(
        self, *, random_seed: Any = None, progressbar: bool = True
    ) -> Any:
        """Add what ArviZ's predictive checks and LOO-PIT read to `idata`, and return `idata`.

        At each draw, each row gets a new value from its distribution given all the other rows.
        These go in ``posterior_predictive``, as ``y``. They are on the data's scale, and so is
        ``observed_data`` from then on. The log likelihood is added if it is missing.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same values.
        progressbar : bool
            Whether to show progress.
        """
        self._need_pointwise(progressbar)
        rng = np.random.default_rng(random_seed)
        _groups.add_replicates(self._model, self.idata, rng, progressbar)
        return self.idata

    def _need_pointwise(self, progressbar: bool) -> None:
        terms = groups_of(self.idata).get("log_likelihood", xr.Dataset()).get(OBSERVED)
        # `pm.compute_log_likelihood` leaves one joint term a draw, and not one a row.
        if terms is None or terms.shape[2:] != (len(self._rows),):
            self.compute_log_likelihood(progressbar=progressbar)

    def loo(self, *, progressbar: bool = True) -> Any:
        """Return ``az.loo``'s pointwise result, computing the log likelihood if need be.

        Warns
        -----
        FitWarning
            Of high Pareto k values, with their place and time.
        """
        return self._loo(slice(None), progressbar)

    @_on_its_cores
    def _loo(self, order: np.ndarray | slice, progressbar: bool) -> Any:
        self._need_pointwise(progressbar)
        return _loo.loo(self._model, self.idata, order)

    @_on_its_cores
    def cross_validate(
        self,
        by: Any,
        *,
        horizon: Any = None,
        refit: bool = False,
        posterior_draws: int = 100,
        progressbar: bool = True,
    ) -> Validation:
        """Predict each observation without its fold, and score the predictions.

        Parameters
        ----------
        by : {"point", "station", "future"} or array_like
            What to leave out, or a fold label for each row. A Series is matched by index.
        horizon : float, str or Timedelta
            For ``"future"``: each row is forecast from those at least this much earlier.
        refit : bool
            Whether to fit each fold afresh, or reuse this posterior. With ``"future"``, the later
            half of the record is then forecast in five stretches, each from a fit to its past.
        posterior_draws, progressbar
            As in `predict`.

        Examples
        --------
        >>> fit.cross_validate("station").scores
        >>> fit.cross_validate("future", horizon="1D").by("month")
        """

        def again(rows: Observations) -> Predictor:
            return predictor_of(self._refit(self._model.on(rows)), posterior_draws)

        predictor = predictor_of(self, posterior_draws)
        return _validation.cross_validate(
            predictor, by, horizon, again if refit else None, progressbar
        )

    def _refit(self, model: Model) -> "Fit":
        options = Options(**{**self._options, "progressbar": False})
        return Fit(model, infer(model, options), self._options)

    @_on_its_cores
    def validate(
        self,
        data: Any,
        *,
        horizon: Any = None,
        posterior_draws: int = 100,
        progressbar: bool = True,
    ) -> Validation:
        """Score the predictions of observations that were withheld from the fit.

        Parameters
        ----------
        data : DataFrame, GeoDataFrame or xarray object
            Further rows, with the fitted table's columns.
        horizon : float, str or Timedelta, optional
            Forecast each row from all rows, fitted or new, that are at least this much earlier.
            The parameters and the trend stay as fitted. By default only fitted rows are used.
        posterior_draws, progressbar
            As in `predict`.

        Examples
        --------
        >>> fit = pmst.fit(wind.query("station != 'S01'"), "speed", space=["x", "y"], time="date")
        >>> fit.validate(wind.query("station == 'S01'")).scores
        """
        rows = self._rows.further(data)
        return _validation.validate(predictor_of(self, posterior_draws), rows, horizon, progressbar)

    @_on_its_cores
    def check_approximation(self) -> pd.Series:
        """Return how far the exact likelihood would move each posterior mean, in posterior sds.

        Where that is out of reach, a richer engine stands in for it. If the fit was corrected,
        this is what the correction has left.

        Warns
        -----
        FitWarning
            If any moves by more than 0.3.
        """
        if parts := self.parts:
            before = [*self._model.prefixes.values(), ""]
            each = zip(before, parts.values(), strict=True)
            return pd.concat([one.check_approximation().add_prefix(name) for name, one in each])
        return approximation(self._model, groups_of(self.idata)["posterior"], self._stats)

    @_on_its_cores
    def update(self, rows: Any, *, progressbar: bool = True) -> "Fit":
        """Return a new fit that has these rows too. This one stays as it is.

        While the rows added since the last sampling move the posterior only a little, its draws are
        reweighted, which is quick. Otherwise it samples again, as `pmst.fit` would.

        Parameters
        ----------
        rows : DataFrame, GeoDataFrame or xarray object
            With the fitted table's columns. They may be later, fill gaps, or come from new
            stations. Those that the fit has already are left out.
        progressbar : bool
            Whether to show progress if it samples again.

        Raises
        ------
        DataError
            If a row gives another value for a reading that the fit has.

        Examples
        --------
        >>> fit = fit.update(todays_rows)
        """
        options = Options(**{**self._options, "progressbar": progressbar})
        return Fit(*_update.updated(self._model, self.idata, rows, options), self._options)

    @_on_its_cores
    def suggest(
        self,
        candidates: Any,
        n: int = 1,
        targets: Any = None,
        *,
        weights: Any = None,
        covariates: Any = None,
        variable: str | None = None,
        posterior_draws: int = 8,
    ) -> pd.DataFrame:
        """Return the new stations that most lower the variance at some targets, best first.

        Each is the best given those before it. The variance is the field's, on the transformed or
        the link's scale, averaged over the targets and the posterior.

        Parameters
        ----------
        candidates : DataFrame, GeoDataFrame or xarray.Dataset
            Places, with the fit's covariates. A new station is taken to measure at all the times
            that they have, or else at all the fitted times.
        n : int
            How many to choose.
        targets : DataFrame, GeoDataFrame or xarray.Dataset, optional
            Points, a grid or polygons. By default the candidates. Without times of their own, they
            have the new stations'.
        weights, covariates
            For the targets, as in `average`. Give the population, say, as `weights`.
        variable : str, optional
            The one to measure and to predict, if the fit has several.
        posterior_draws : int
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            The chosen rows of `candidates`, with the share of the variance that is left after each
            as ``variance_left``.

        Examples
        --------
        >>> fit.suggest(rooftops, n=3, targets=districts, weights=population)
        """
        predictor = predictor_of(one_part(self), posterior_draws).of(variable_of(self, variable))
        return _suggest.suggest(predictor, candidates, n, targets, weights, covariates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `pmst.load` or ArviZ.

        Raises
        ------
        OSError
            If the file cannot be written. The fit and any older file stay whole.
        """
        _storage.write(path, groups_of(self.idata) | model_groups(self._model), self._options)


def model_of(fit: Fit) -> Model:
    """What was fitted: for pmst's other layers, and no promise to users."""
    return fit._model


def one_part(fit: Fit) -> Fit:
    """The fit itself, for a question that has an answer for each part of a hurdle."""
    if fit._model.gates:
        raise DataError(f"A hurdle has two fields. Choose one of fit.parts: {list(fit.parts)}.")
    return fit


def variable_of(fit: Fit, name: str | None) -> int:
    """The position of a variable, which needs no name if the fit has only one."""
    names = [part.schema.response for part in fit._rows.parts]
    if name is None and len(names) > 1:
        raise DataError(f"This fit has the variables {names}. Choose one with variable=.")
    if name not in (None, *names):
        raise unknown("variable", name, names)
    return names.index(name) if name else 0


def predictor_of(fit: Fit, count: int | None) -> Predictor:
    """Some of a fit's draws. They are kept for the next call, unless `idata` has changed."""
    dataset, kept = groups_of(fit.idata)["posterior"], fit._kept
    count = count if fit._model.is_sampled or count is None else min(count, 1)
    if kept is None or kept.count != count or not kept.dataset.equals(dataset):
        kept = fit._kept = Predictor(fit._model, dataset.copy(deep=True), count)
    return kept


def _revive(stored: tuple[Any, ...], idata: Any, options: Any) -> Fit:
    return Fit(restore_model(*stored), idata, options)
