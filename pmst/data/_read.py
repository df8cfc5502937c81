"""Read the observed table: the one way in for `fit` and the classical methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from pmst._errors import DataError
from pmst.data._checks.outliers import warn_of_far_rows, warn_of_wild_values
from pmst.data._checks.screening import screen, settle
from pmst.data._observations import Observations
from pmst.data._places.frames import Frame, metres
from pmst.data._places.space import Space
from pmst.data._schema import NO_CLOCK, Schema, observed_rows
from pmst.data._sides import Formulas, by_part
from pmst.data._tables.covariates import kind_of, require
from pmst.data._tables.layouts import refuse_wide
from pmst.data._tables.numbers import read_numbers
from pmst.data._tables.recording import Recording, sign_of
from pmst.data._tables.source import (
    Source,
    as_source,
    find,
    geometry_of,
    keys,
    matches,
    points,
    select,
    unit_of,
)
from pmst.data._times.clock import Clock
from pmst.data._transforms import get_transform
from pmst.trend import Design, check_rank, parse_formula


def read_observations(
    data: Any,
    formula: str,
    *,
    space: str | Sequence[str] | None = None,
    lonlat: Sequence[str] | None = None,
    time: str | None,
    transform: str | None = None,
    noise: str | None = None,
    station: str | None = None,
    recording: Recording | None = None,
    scale: str | Mapping[str, str | None] | None = None,
    varying: str | None = None,
    peers: Sequence[str] = (),
) -> Observations:
    """Check a table and turn it into arrays, leaving the table itself unchanged.

    Parameters
    ----------
    data : DataFrame, GeoDataFrame or xarray object
        One row or cell per observation. Those without a response are dropped and counted.
    formula : str
        The response, and after a ``~`` the trend.
    space, lonlat : list of str
        One to three planar columns, or longitude and latitude. A GeoDataFrame needs neither.
    time : str or None
        A column of dates or numbers, or None for a survey without times.
    transform : {None, "log", "log1p", "sqrt"}
        The scale on which the response is Gaussian.
    noise : str, optional
        A column of known measurement standard deviations, on the data's scale.
    station : str, optional
        A column of labels. Rows with one label are one station.
    recording : Recording, optional
        The trials and limits. Without it, text such as ``<0.5`` is refused. With it, the values
        need not be Gaussian, and so the caller must look for wild ones.
    scale, varying : str, optional
        The right sides of formulas for the log of the sd, and for coefficients that vary. The
        first may be a dict, for the "field" and the "noise".
    peers : list of str
        All the responses, if there are several. The rows of all set the origin, the stations and
        the clock, so that each gets the same.
    """
    terms = parse_formula(formula, map(str, keys(as_source(data))))
    response, source = terms.response, as_source(data, terms.response)
    formulas = Formulas.of(terms, by_part(scale), varying, [*map(str, keys(source))])
    covariates = formulas.covariates
    given = {"time": time, "noise": noise, "station": station}
    time, noise, station = (None if v is None else _name(v, role) for role, v in given.items())
    if space is not None and lonlat is not None:
        raise DataError("Give either space= (planar columns) or lonlat= (degrees), not both.")
    if from_geometry := space is None and lonlat is None:
        places, degrees, crs = _from_geometry(source)
        frame = Frame.joined(crs)
        names, table_source = list(places), pd.DataFrame(source).assign(**places)
    else:
        degrees, table_source = lonlat is not None, source
        names = _place_names(lonlat if degrees else space, degrees)
        frame = _geographic(source, names) if degrees else _planar(source, names)
    roles = [response, *names, *filter(None, [time, noise])]
    roles += recording.columns if recording else []
    if len(set(roles)) < len(roles) or (
        both := [name for name in (response, *peers) if name in covariates]
    ):
        twice = next((name for name in roles if roles.count(name) > 1), None) or both[0]
        raise DataError(f"column {twice!r} is given two roles. Use a different column for each.")

    refuse_wide(table_source, response, names, time)
    whole = select(table_source, [*roles, *covariates, *filter(None, [station])])
    if recording:
        recording, whole = recording.split(whole, response)
    table = every = observed_rows(whole, response)
    if peers:
        every = _with_any(table_source, peers, [*names, *filter(None, [time, station])])
    located = pd.DataFrame(
        {name: require(read_numbers(every[name])).array for name in names}, every.index
    )
    wkt = None if frame.crs is None else frame.crs.to_wkt()
    schema = Schema(
        formula=formula,
        response=response,
        units=unit_of(source, response, response=True),
        transform=get_transform(transform, table[response]),
        space=Space.lonlat(located) if degrees else Space.planar(located, frame.unit, wkt),
        clock=Clock.fit(every[time], unit_of(source, time)) if time else NO_CLOCK,
        covariates={
            name: kind_of(table[name], named)
            for name, named in covariates.items()
            if name not in (*names, time)
        },
        noise_name=noise,
        from_geometry=from_geometry,
        trend=Design({}, [], []),
        station_name=station,
        recording=recording,
    )
    table = schema.clean(table)
    _check_size(len(table), 0, dropped := len(whole) - len(table))
    schema.transform.check(table[response])
    unused = _unused(table_source, whole, response).drop(columns=list(peers), errors="ignore")
    shared = replace(schema, covariates={}).clean(every, warn=False) if peers else None
    return learn(schema, formulas, table, dropped, shared, unused)


def learn(
    schema: Schema,
    formulas: Formulas,
    table: pd.DataFrame,
    dropped: int,
    shared: pd.DataFrame | None,
    unused: pd.DataFrame,
) -> Observations:
    """The rows of a clean table, with the stations, ticks and designs that it shows.

    The stations and ticks come from any places and times that several variables have `shared`.
    """
    if shared is None:
        schema, X = settle(schema, table, table[schema.response].to_numpy())
    else:
        shared = shared.drop_duplicates()
        schema = settle(schema, shared, np.random.default_rng(0).random(len(shared)))[0]
        X = schema.coordinates(table)
    table, X, codes = screen(schema, table, X, unused)
    schema = replace(schema, trend=Design.fit(formulas.trend, scope := schema.scope(table)))
    _check_size(len(table), len(schema.trend.names), dropped)
    schema = replace(schema, **formulas.sides(scope))
    observations = replace(Observations.of(schema, table, dropped, X), station=codes)
    if np.ptp(observations.values) <= 4 * np.spacing(abs(observations.values).max()):
        _refuse_constant(observations)
    check_rank(observations.design[:, ~schema.trend.offsets], observations.term_names)
    if not schema.recording:
        warn_of_wild_values(observations)
    warn_of_far_rows(observations)
    return observations


def _with_any(source: Source, responses: Sequence[str], columns: list[str]) -> pd.DataFrame:
    """These columns, at the rows that have any of the responses."""
    table = select(source, [*responses, *columns])
    plain = (Recording(censor_below=0.0).split(table[[name]], name)[1][name] for name in responses)
    given = np.any([read_numbers(column).notna() for column in plain], axis=0)
    return table.loc[given, list(dict.fromkeys(columns))]


def _refuse_constant(rows: Observations) -> None:
    value, censored = rows.values[0], rows.schema.censored(rows.table).all()
    what = f"all censored, at {value:g}" if censored else f"constant ({value:g})"
    cure = "Are the limits right?" if censored else "Is it the right column?"
    if value == 0 and not censored:
        what, cure = f"{what}: all zero", f"{cure} Otherwise, widen the region or the period."
    raise DataError(
        f"column {rows.schema.response!r} is {what}, from row {rows.table.index[0]} on, so there "
        f"is no variation for any likelihood to model. {cure}"
    )


def _unused(source: Source, used: pd.DataFrame, response: str) -> pd.DataFrame:
    """The columns, index levels or dimensions that have no role, at the rows with a response."""
    used = used.drop(columns=sign_of(response), errors="ignore")
    taken = [key for name in used for key in matches(source, name)]
    names = [
        k for k in keys(source) if k not in [*taken, getattr(geometry_of(source), "name", None)]
    ]
    kept = read_numbers(used[response]).notna().to_numpy()
    if isinstance(source, pd.DataFrame):
        levels = {name: source.index.get_level_values(name) for name in names if name not in source}
        columns = pd.DataFrame(source[[name for name in names if name in source]])
        return pd.concat([columns.reset_index(drop=True), pd.DataFrame(levels)], axis=1)[kept]
    labels = [str(dim) for dim in source[find(source, response)].dims if dim in names]
    return select(source, [*used, *labels])[labels][kept] if labels else pd.DataFrame()


def _check_size(rows: int, terms: int, dropped: int) -> None:
    if rows < (needed := max(3, terms + 2)):
        raise DataError(
            f"Too few rows: {rows} have a response ({dropped} do not), and this needs at least "
            f"{needed}. Add data{', or simplify the formula' * (terms > 1)}."
        )


def _name(value: Any, role: str) -> str:
    if not isinstance(value, str | int | np.integer):
        raise DataError(
            f"{role}= takes the name of a column, got {type(value).__name__}. Put the values in "
            "the table, and name them."
        )
    return str(value)


def _place_names(given: Any, degrees: bool) -> list[str]:
    role = "lonlat" if degrees else "space"
    listed = isinstance(given, list | tuple | pd.Index | np.ndarray)
    names = [_name(name, role) for name in (given if listed else [given])]
    if len(names) not in ((2,) if degrees else (1, 2, 3)):
        wanted = "two columns, longitude then latitude" if degrees else "one to three columns"
        raise DataError(f"{role}= takes {wanted}, got {len(names)}.")
    return names


def _geographic(source: Source, names: list[str]) -> Frame:
    for name in names:
        if metres(unit := unit_of(source, name)) or str(unit).startswith("rad"):
            raise DataError(
                f"column {name!r} is in {unit}, and lonlat= takes degrees. Convert it and correct "
                "its units attribute, or use space= for lengths."
            )
    return Frame(None, None)


def _planar(source: Source, names: list[str]) -> Frame:
    """That of planar columns, from the attributes or from points that they repeat."""
    frame, geometry = Frame.of(source, names), geometry_of(source)
    if geometry is not None and len(names) > 1 and (geometry.geom_type == "Point").all():
        columns = select(source, names[:2])
        if all(map(_repeats, (columns[name] for name in columns), points(geometry, None))):
            return Frame.joined(geometry.crs)
    return Frame(None, frame.unit) if frame.crs and frame.crs.is_geographic else frame


def _repeats(column: pd.Series, values: np.ndarray) -> bool:
    return column.dtype.kind in "iuf" and np.allclose(
        column.to_numpy(float, na_value=np.nan), values, rtol=1e-12, atol=0, equal_nan=True
    )


def _from_geometry(source: Source) -> tuple[dict[str, np.ndarray], bool, CRS | None]:
    """Return a GeoDataFrame's place columns, whether they are degrees, and their CRS."""
    geometry = geometry_of(source)
    if geometry is None:
        raise DataError(
            "Say where the observations are: space=['x', 'y'] for planar columns, or "
            "lonlat=['lon', 'lat'] for degrees."
        )
    if geometry.crs is None:
        raise DataError(
            "The GeoDataFrame has no CRS, so its points may be degrees or lengths. Call "
            "set_crs, or name columns with space= or lonlat=."
        )
    degrees = geometry.crs.is_geographic
    crs = CRS.from_epsg(4326) if degrees else geometry.crs
    places = dict(
        zip(("lon", "lat") if degrees else ("x", "y"), points(geometry, crs), strict=True)
    )
    if any(name in source and not _repeats(source[name], xy) for name, xy in places.items()):
        places = {f"geometry_{name}": xy for name, xy in places.items()}
    return places, degrees, crs
