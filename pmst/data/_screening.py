"""Settle which rows share a station, a tick of the clock, or a reading."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pmst._codes import row_codes
from pmst.data._layouts import unnamed_times, warn_of_stacked
from pmst.data._repeats import cells, without_repeats
from pmst.data._schema import Schema
from pmst.data._stations import Stations
from pmst.data._ticks import Ticks
from pmst.data._wobble import apparent_stations

_log = logging.getLogger("pmst")


def screen(
    schema: Schema, table: pd.DataFrame, X: np.ndarray, unused: pd.DataFrame
) -> tuple[Schema, pd.DataFrame, np.ndarray, np.ndarray]:
    """The schema with its stations and clock; the table and X without repeats; each row's station.

    `unused` holds the user's other columns.
    """
    values = table[schema.response].to_numpy()
    describe, labels = partial(schema.describe, table), table.get(schema.station_name)
    if labels is not None and (stations := Stations.fit(labels, X, describe)):
        schema, X[:, :-1] = replace(schema, stations=stations), stations.locate(X[:, :-1], labels)
    site = row_codes(*X[:, :-1].T)
    if schema.time_name is None:
        unused = unused.drop(columns=unnamed_times(unused, site))
    elif ticks := Ticks.find(times := table[schema.time_name], site, values):
        schema = replace(schema, clock=schema.clock.started(times, ticks))
        X[:, -1] = schema.clock.encode(ticks.snap(times))
        step = pd.Timedelta(seconds=ticks.step) if schema.clock.dates else f"{ticks.step:g}"
        _log.info("Some times are a little off a clock with steps of %s: moved onto it.", step)
    cell = cells(X, site, table[list(schema.space_names)].to_numpy())
    others = table[list(schema.covariates)].assign(
        **{f" {role}": pd.factorize(array)[0] for role, array in schema.recorded(table).items()}
    )
    if not (keep := without_repeats(cell, values, others, describe)).all():
        table, X, site, cell = table[keep], X[keep], row_codes(site[keep]), cell[keep]
    if not unused.empty:
        y = schema.transform.forward(values[keep])
        warn_of_stacked(unused[keep], cell, y, schema.response)
    station = apparent_stations(X, site, partial(schema.describe, table))
    if schema.stations:
        station = schema.stations.groups(station, table[schema.station_name])
    return schema, table, X, station
