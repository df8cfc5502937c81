"""Settle which rows share a station, a tick of the clock, or a reading."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pmst._codes import row_codes
from pmst.data._checks.repeats import cells, without_repeats
from pmst.data._places.stations import Stations
from pmst.data._places.wobble import apparent_stations
from pmst.data._schema import Schema
from pmst.data._tables.layouts import unnamed_times, warn_of_stacked
from pmst.data._times.ticks import Ticks
from pmst.trend import as_categories

_log = logging.getLogger("pmst")


def settle(schema: Schema, table: pd.DataFrame, values: np.ndarray) -> tuple[Schema, np.ndarray]:
    """The schema with its stations and the ticks of its clock, and the table's X."""
    X, labels = schema.coordinates(table), table.get(schema.station_name)
    describe = partial(schema.describe, table)
    vertical = len(schema.space_names) == 3
    if labels is not None and (stations := Stations.fit(labels, X, vertical, describe)):
        schema, X[:, :-1] = replace(schema, stations=stations), stations.locate(X[:, :-1], labels)
    if schema.time_name is None:
        return schema, X
    if ticks := Ticks.find(times := table[schema.time_name], row_codes(*X[:, :-1].T), values):
        schema = replace(schema, clock=schema.clock.started(times, ticks))
        X[:, -1] = schema.clock.encode(ticks.snap(times))
        step = pd.Timedelta(seconds=ticks.step) if schema.clock.dates else f"{ticks.step:g}"
        _log.info("Some times are a little off a clock with steps of %s: moved onto it.", step)
    return schema, X


def screen(
    schema: Schema, table: pd.DataFrame, X: np.ndarray, unused: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The table and X without repeats, and each row's station.

    `unused` holds the user's other columns.
    """
    values, site = table[schema.response].to_numpy(), row_codes(*X[:, :-1].T)
    describe = partial(schema.describe, table)
    if schema.time_name is None:
        unused = unused.drop(columns=unnamed_times(unused, site))
    cell = cells(X, site, table[list(schema.space_names)].to_numpy())
    others = table[list(schema.covariates)].assign(
        **{f" {role}": pd.factorize(array)[0] for role, array in schema.recorded(table).items()}
    )
    if schema.station_name in table:
        others[" station"] = as_categories(table[schema.station_name]).codes
    if not (keep := without_repeats(cell, values, schema.censored(table), others, describe)).all():
        table, X, site, cell = table[keep], X[keep], row_codes(site[keep]), cell[keep]
    if not unused.empty:
        y = schema.transform.forward(values[keep])
        warn_of_stacked(unused[keep], cell, y, schema.response)
    flat = X
    if schema.stations and schema.stations.places.shape[1] < X.shape[1] - 1:
        # A station's depths are no wobble.
        flat = np.delete(X, 2, axis=1)
        site = row_codes(*flat[:, :-1].T)
    station = apparent_stations(flat, site, partial(schema.describe, table))
    if schema.stations:
        station = schema.stations.groups(station, table[schema.station_name])
    return table, X, station
