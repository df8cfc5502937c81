"""The ways to get a `Fit`, and to compare several."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmst._compat import inference_data, ranking
from pmst._parallel import limited
from pmst.data import Observations, Recording, for_each_variable, read_variables, responses_in
from pmst.engines import Engine
from pmst.likelihoods import Likelihood
from pmst.model import Model, Spec, check_choices, check_response, likelihood_kind
from pmst.results import _storage
from pmst.results._fit import Fit
from pmst.results._inference import Summits, constant, infer
from pmst.results._loo import matching_order
from pmst.results._structures import chosen
from pmst.sampling import Options

_log = logging.getLogger("pmst")
Recorded = str | float | Mapping[str, str | float | None] | None


def fit(
    data: Any,
    formula: str,
    *,
    space: str | Sequence[str] | None = None,
    lonlat: Sequence[str] | None = None,
    time: str | None = None,
    family: str | Callable[..., Any] = "auto",
    anisotropic: bool = False,
    priors: Mapping[str, Any] | None = None,
    transform: str | Mapping[str, str | None] | None = None,
    noise: str | None = None,
    engine: str | Engine = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.8,
    random_seed: Any = None,
    progressbar: bool = True,
    method: str = "auto",
    cores: int | None = None,
    station: str | None = None,
    client: Any = None,
    likelihood: str | type[Likelihood] | Mapping[str, Any] = "normal",
    trials: Recorded = None,
    censor_below: Recorded = None,
    censor_above: Recorded = None,
    season: Any = None,
    scale: str | Mapping[str, str | None] | None = None,
    varying: str | None = None,
    structures: int | None = None,
) -> Fit:
    """Infer a space-time covariance and a trend from a table.

    Parameters
    ----------
    data : DataFrame, GeoDataFrame or xarray object
        One row or cell an observation. Those without a response are dropped and counted.
    formula : str
        The response, and after a ``~`` the trend: ``"pm10 ~ altitude * harmonics(date, 1)"``.
        ``s(depth)`` is a smooth, and ``(1 | vessel)`` a random intercept.
        A term ``offset(log(effort))`` has the coefficient 1. ``"Tmax + Tmin ~ lat"`` fits two to
        five variables jointly, each with its own trend. A missing value drops only that variable.
        `transform`, `likelihood`, `trials` and the limits may then be dicts, from their names.
    space : list of str
        One to three planar columns, in any unit. A GeoDataFrame needs none.
    lonlat : list of str
        Longitude and latitude in degrees, in place of `space`. Distances are then km.
    time : str or None
        A column of dates, whose lags are days, or of numbers. None is a survey without times.
    family : str or callable
        ``"gneiting"``, ``"product_sum"``, ``"separable"``, ``"metric"``, ``"sum_metric"``,
        ``"integrated"``, ``"cressie_huang"`` or ``"lagrangian"``; or a function that builds a
        covariance inside the model. If it has an argument, that gets the number of columns.
        ``"auto"`` is Gneiting with two `structures` if the data ask for them, and always one if
        `priors` sets any of its parameters.
    anisotropic : bool
        Let the range depend on direction. A third column of space gets a range of its own.
    priors : dict, optional
        From a parameter's name to an unnamed distribution, or to a number that fixes it.
    transform : {None, "log", "log1p", "sqrt"}
        The scale on which the response is Gaussian. Results come back on the data's scale.
    noise : str, optional
        A column of known measurement standard deviations. The inferred ``sigma`` comes on top.
    engine : {"auto", "exact", "panel", "vecchia"} or an instance from `pmst.engines`
        ``"auto"`` picks one to suit the data, and logs which and why.
    draws, tune, chains, target_accept, random_seed, progressbar, method
        As in `pmst.sample`.
    cores : int, optional
        How many to use, here and in the fit's predictions and validations. All by default.
    station : str, optional
        A column of labels. Rows with one label are one station, though its coordinates wobble.
    client : distributed.Client, optional
        Its workers evaluate the likelihood's batches. They need the same pmst installed.
    likelihood : str or class
        ``"normal"``, ``"student_t"``, ``"poisson"``, ``"negative_binomial"``, ``"binomial"``,
        ``"gamma"``, ``"tweedie"``, ``"beta"``, ``"hurdle_gamma"``, ``"hurdle_lognormal"``,
        ``"zero_inflated_poisson"`` or ``"zero_inflated_negative_binomial"``; or a subclass of
        `pmst.likelihoods.Likelihood`. The first two take a `transform`. Binomial and beta have a
        logit link, and the others a log link.
    trials : int or str, optional
        For binomial: a number or a column. Without it the response is 0 or 1.
    censor_below, censor_above : float or str, optional
        A limit, or a column of limits with NaN for none. A value at or past its limit is known only
        to be past it. Text such as ``"<0.5"`` in the response is read as a limit in any case.
    season : period or list of periods, optional
        Such as ``"1Y"`` or ``["24h", "7D"]``, or numbers in the unit of the times. Each adds a
        cycle that differs smoothly from place to place, and may drift.
    scale : str or dict, optional
        The right side of a formula for the log of the sd, of field and noise together:
        ``"harmonics(date, 2) + C(kind)"``. Or one for each: ``{"field": "x", "noise": "C(kind)"}``.
    varying : str, optional
        The right side of a formula whose coefficients are fields in space, with mean zero. A
        category, as in ``"depth + C(observer)"``, gives random intercepts. See `Fit.coefficient`.
    structures : {1, 2, 3}, optional
        Add up so many copies of the family, each with longer ranges than the last. The names of
        their parameters end in ``_2`` and ``_3``. A named family has one by default.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the table is ambiguous or impossible, or a family or prior is unknown.

    Warns
    -----
    DataWarning
        Of repeated rows, which are dropped; and of gross outliers, wobbling coordinates or several
        variables in one column, which are fitted as they stand. Of a Gaussian fit to a heap of
        zeros, or to 0 and 1.

    Examples
    --------
    >>> wind = pmst.datasets.simulate_wind()
    >>> fit = pmst.fit(wind, "speed", space=["x", "y"], time="date", transform="sqrt")
    >>> fit.summary()
    >>> pmst.plot.maps(fit.predict(fit.grid(10, times="2024-01-10")))
    """
    options = Options(draws, tune, chains, target_accept, random_seed, progressbar, method, cores)
    if client is not None and not all(
        hasattr(client, name) for name in ("submit", "map", "gather")
    ):
        raise TypeError(f"client= takes a dask.distributed.Client, got {type(client).__name__}.")
    names = responses_in(data, formula)
    likelihoods = for_each_variable("likelihood", likelihood, names, "normal")
    auto = isinstance(family, str) and family == "auto"
    spec = Spec(
        "gneiting" if auto else family,
        {} if priors is None else priors,
        anisotropic,
        engine,
        dict(zip(names, likelihoods, strict=True)),
        season,
        1 if structures is None and not auto else structures,
    )
    given = {"trials": trials, "censor_below": censor_below, "censor_above": censor_above}
    recorded = {role: for_each_variable(role, value, names) for role, value in given.items()}
    each = []
    for v, own in enumerate(for_each_variable("transform", transform, names)):
        kind, roles = likelihood_kind(likelihoods[v]), {n: of[v] for n, of in recorded.items()}
        check_choices(kind, own, noise, roles["trials"])
        each.append({"transform": own, "recording": Recording.of(kind._is_discrete(), **roles)})
    where = {"space": space, "lonlat": lonlat, "time": time, "station": station}
    rows = read_variables(data, formula, each, **where, noise=noise, scale=scale, varying=varying)
    for part in rows.parts:
        check_response(spec.kind(part), part)
        if part.dropped:
            lost = "Kept the other values of" if rows.marks else "Dropped"
            _log.info("%s %d rows that have no %r.", lost, part.dropped, part.schema.response)
    with limited(cores):
        summits: Summits = {}
        model = chosen(Model(rows, spec), options, client, summits)
        return Fit(model, infer(model, options, client, summits), vars(options))


def plug_in(observations: Observations, spec: Spec, values: Mapping[str, Any]) -> Fit:
    """A fit that takes one value of each free parameter for the truth."""
    point = {name: np.asarray(value, float) for name, value in values.items()}
    model = Model(observations, spec, pilot=point)
    return Fit(model, constant(model, point, (1, 1), None), {})


def load(
    path: str | os.PathLike[str],
    *,
    family: Callable[..., Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    likelihood: type[Likelihood] | Mapping[str, Any] | None = None,
) -> Fit:
    """Read a fit that `Fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    family : callable, optional
        The fit's family again, if it was a function.
    priors : dict, optional
        Any prior that is not one of PyMC's common distributions. The error names it.
    likelihood : class or dict, optional
        The fit's likelihood again, if it was one of your own; by variable, if there are several.

    Raises
    ------
    DataError
        If the file is truncated, damaged, foreign or from a newer pmst.

    Examples
    --------
    >>> fit.save("wind.nc")
    >>> again = pmst.load("wind.nc")
    """
    model, groups, options = _storage.read(path, family, priors, likelihood)
    return Fit(model, inference_data(groups), options)


def compare(fits: Mapping[str, Fit], *, progressbar: bool = True) -> pd.DataFrame:
    """Rank fits to the same observations by LOO, whatever their transforms and likelihoods.

    Parameters
    ----------
    fits : dict
        From a name to a `Fit`.
    progressbar : bool
        Whether to show progress while log likelihoods are computed.

    Returns
    -------
    pandas.DataFrame
        The table of ``az.compare``, best first.

    Raises
    ------
    DataError
        If the fits are to different rows, or one gives a row a density and another a probability.

    Examples
    --------
    >>> columns = {"space": ["x", "y"], "time": "date"}
    >>> families = ["gneiting", "product_sum"]
    >>> pmst.compare({name: pmst.fit(wind, "speed", family=name, **columns) for name in families})
    """
    valid = isinstance(fits, Mapping) and all(isinstance(one, Fit) for one in fits.values())
    if not valid or len(fits) < 2:
        raise ValueError(
            "compare takes a dict of two or more fits, such as {'a': fit, 'b': other}."
        )
    first = next(iter(fits))
    orders = {n: matching_order(fits[first]._model, fits[n]._model, (first, n)) for n in fits}
    return ranking({name: one._loo(orders[name], progressbar) for name, one in fits.items()})
