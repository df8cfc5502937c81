"""Everything that was learnt from the observed table, and is needed to read another."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from pmst._errors import DataError
from pmst.data._places.frames import Frame, metres, moved
from pmst.data._places.space import Space
from pmst.data._places.stations import Stations
from pmst.data._sides import ScaleDesign, Varying
from pmst.data._smooths import Smooth
from pmst.data._tables.covariates import read_covariate, require
from pmst.data._tables.numbers import read_numbers, refuse, warn_of_codes
from pmst.data._tables.recording import NO_LIMITS, Recording, sign_of
from pmst.data._tables.source import (
    Source,
    as_source,
    find,
    geometry_of,
    matches,
    points,
    present,
    select,
    unit_of,
)
from pmst.data._times.clock import Clock
from pmst.data._times.labels import with_zone
from pmst.data._transforms import Transform
from pmst.trend import Design, Scope, columns_in

NO_CLOCK = Clock(None, False, None, (0.0, 0.0))
_SCALES = "scale", "field_scale", "noise_scale"


def observed_rows(table: pd.DataFrame, response: str) -> pd.DataFrame:
    """Return the rows that have a response, with it as numbers."""
    values = read_numbers(table[response])
    if values.isna().all():
        raise DataError(f"column {response!r} has no values in {len(table)} rows. Check the table.")
    table = table.copy(deep=False)
    table[response] = values.to_numpy()
    return table[values.notna().to_numpy()]


@dataclass(frozen=True, eq=False)
class Schema:
    """The roles of a table's columns, and the state that turns its rows into arrays.

    `covariates` maps each further column of the formula to its kind. `from_geometry` says that
    the places came from a GeoDataFrame's points. `recording` is None where nothing can be censored.
    """

    formula: str
    response: str
    units: str | None
    transform: Transform
    space: Space
    clock: Clock
    covariates: dict[str, str]
    noise_name: str | None
    from_geometry: bool
    trend: Design
    station_name: str | None = None
    stations: Stations | None = None
    recording: Recording | None = None
    scale: ScaleDesign | None = None
    varying: Varying | None = None
    field_scale: ScaleDesign | None = None
    noise_scale: ScaleDesign | None = None
    smooths: list[Smooth] = field(default_factory=list)

    @property
    def scales(self) -> dict[str, ScaleDesign]:
        """Those that there are, by name."""
        return {name: one for name in _SCALES if (one := getattr(self, name))}

    @property
    def space_names(self) -> tuple[str, ...]:
        """The user's place columns."""
        return self.space.names

    @property
    def time_name(self) -> str | None:
        """The user's time column, if there is one."""
        return self.clock.name

    @property
    def lonlat(self) -> bool:
        """Whether the place columns are degrees."""
        return self.space.degrees

    @property
    def space_unit(self) -> str | None:
        """The unit of distances in X, if known."""
        return self.space.unit

    @property
    def time_unit(self) -> str | None:
        """The unit of time lags in X, if known."""
        return self.clock.unit

    @property
    def crs(self) -> CRS | None:
        """The CRS of the user's place columns, if known."""
        return None if self.space.crs is None else CRS.from_user_input(self.space.crs)

    @property
    def n_space(self) -> int:
        """The number of space columns in X, which is 3 for chords."""
        return len(self.space.origin)

    @property
    def axes(self) -> list[str]:
        """The columns of place and time."""
        return [*self.space_names, *filter(None, [self.time_name])]

    @property
    def inputs(self) -> list[str]:
        """The columns that every target needs."""
        groups = self._groups
        return [*self.axes, *(name for name in self.covariates if name not in groups)]

    @property
    def _groups(self) -> list[str]:
        """Columns that only tell random effects apart. A target without them gets a new one."""
        terms = self.varying.terms if self.varying else []
        designs = [
            self.trend,
            *(t.slopes for t in terms),
            *(one.design for one in self.scales.values()),
            *(one.x for one in self.smooths),
        ]
        needed = {name for one in designs for code in one.factors for name in columns_in(code)}
        named = (name for term in terms for code in term.groups for name in columns_in(code))
        return [name for name in dict.fromkeys(named) if name in self.covariates.keys() - needed]

    @property
    def optional(self) -> list[str]:
        """The columns that are used if targets have them."""
        return self.extras + self._groups

    @property
    def extras(self) -> list[str]:
        """The further columns that describe a measurement: its error, trials and limits."""
        names = [self.noise_name, *(self.recording.columns if self.recording else ())]
        return [name for name in names if name and name not in (*self.axes, *self.covariates)]

    def recorded(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """The trials and limits that a clean table gives, on the data's scale."""
        return self.recording.arrays(table, self.response) if self.recording else {}

    def censored(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows of a clean table lie at a limit."""
        recorded, values = NO_LIMITS | self.recorded(table), table[self.response].to_numpy()
        return np.any([values == recorded[role] for role in NO_LIMITS], axis=0)

    def lag(self, value: Any) -> float:
        """Convert a horizon such as 1, "2D" or a Timedelta to X's unit of time."""
        return self.clock.lag(value)

    def check_unit(self, unit: str | None, name: str) -> None:
        """Refuse a further place column whose unit is another length than the fit's."""
        own = None if self.lonlat else metres(self.space_unit)
        if own and not np.isclose(metres(unit) or own, own, 1e-5):
            raise DataError(
                f"column {name!r} is in {unit}, but the fit's places were in {self.space_unit}. "
                "Convert the places, and correct their units attribute."
            )

    def locate(self, source: Source) -> Source:
        """Return `source` with its places in the observations' CRS, and its times in a zone."""
        source = with_zone(self.clock, source)
        names, geometry = self.space_names[:2], geometry_of(source)
        has_columns = all(matches(source, name) for name in names)
        if geometry is None or len(names) < 2 or (has_columns and not self.from_geometry):
            for name in names if has_columns else ():
                self.check_unit(unit_of(source, name), name)
            self._check_crs(None if self.lonlat else Frame.of(source, names).crs)
            return source
        if self.crs is None and geometry.crs is not None:
            raise DataError(
                f"These points have a CRS, but the fit's places had none. Give {list(names)} as "
                "plain columns, in the fit's coordinates."
            )
        places = dict(zip(names, points(geometry, self.crs), strict=True))
        return pd.DataFrame(source).assign(**places)

    def select(self, source: Source, names: list[str]) -> pd.DataFrame:
        """Return some columns of a source from `locate`, with a row for each cell of a Dataset."""
        if self.time_name not in names or not isinstance(source, xr.Dataset):
            return select(source, names)
        table, time = select(source, names), source.variables[find(source, str(self.time_name))]
        if zone := time.attrs.get("time_zone"):
            table[self.time_name] = self.clock.clean(table[self.time_name], zone)
        return table

    def read(self, data: Any) -> tuple[pd.DataFrame, int]:
        """A further table's clean rows that have a response, and the number of those without."""
        source = self.locate(as_source(data, self.response))
        optional = present(source, [self.station_name, *self.optional])
        table = self.select(source, [self.response, *self.inputs, *self.extras, *optional])
        if self.recording:
            table = self.recording.split(table, self.response)[1]
        kept = self.clean(observed_rows(table, self.response))
        return kept, len(table) - len(kept)

    def _check_crs(self, other: CRS | None) -> None:
        if self.crs is None or other is None:
            return
        # One CRS has many spellings, so compare by what they do.
        near = np.add.outer(self.space.origin[:2], [0, 1])
        if not np.allclose(moved(near[0], near[1], self.crs, other), near, 1e-6, 1e-4):
            raise DataError(
                "These places are in another CRS or unit than the fit's. Reproject them to "
                f"{self.crs.to_string()[:200]}, or correct their attributes."
            )

    def clean(self, table: pd.DataFrame, grid: bool = False, warn: bool = True) -> pd.DataFrame:
        """Read each column by its role. Incomplete rows are refused, or dropped from a `grid`."""
        columns, roles = {}, {self.response, *self.extras, *self.axes, *self.covariates}
        recorded = set(self.extras) - {self.noise_name}
        for name, column in table.items():
            if name not in (*roles, sign_of(self.response)):
                continue
            if name == self.time_name:
                column = self.clock.clean(column)
            elif self.recording and name in recorded:
                column = self.recording.read(column)
            else:
                column = read_covariate(column, self.covariates.get(str(name), "number"))
            columns[name] = (column if grid else require(column)).array
        labels = None if self.station_name in roles else table.get(self.station_name)
        table = pd.DataFrame(columns, index=table.index).dropna()
        for name, column in table.items():
            if self.covariates.get(str(name)) == "boolean":
                table[name] = column.to_numpy(bool)
            elif warn and column.dtype.kind == "f":
                warn_of_codes(column[np.isfinite(column)] if name in recorded else column)
        if self.recording and self.response in table:
            table[self.response] = self.recording.at_limits(table, self.response)
        self.space.check(table)
        if labels is not None:
            table[self.station_name] = labels.array
        if self.noise_name in table:
            noise = table[self.noise_name]
            refuse(noise, noise < 0, "below 0", "noise= takes standard deviations.")
        return table

    def _on_ticks(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """A clean table with its times on the clock, and their coordinate."""
        if (name := self.time_name) is None:
            return table, np.zeros(len(table))
        if self.clock.ticks:
            table = table.assign(**{name: self.clock.ticks.snap(table[name]).array})
        return table, self.clock.encode(table[name])

    def scope(self, table: pd.DataFrame) -> Scope:
        """Return a clean table as the formula sees it."""
        table, time = self._on_ticks(table)
        if self.lonlat:
            lon = self.space_names[0]
            table = table.assign(**{lon: self.space.unwrap(table[lon].to_numpy())})
        return Scope(
            table, {str(self.time_name): (time, self.clock.epoch)} if self.clock.dates else {}
        )

    def coordinates(self, table: pd.DataFrame) -> np.ndarray:
        """Return X for a clean table."""
        if table.empty:
            return np.empty((0, self.n_space + 1))
        places = self.space.encode(table)
        if self.stations:
            places = self.stations.locate(places, table.get(self.station_name))
        return np.ascontiguousarray(np.c_[places, self._on_ticks(table)[1]])

    def designs(self, table: pd.DataFrame) -> list[np.ndarray]:
        """Return the columns of the trend, the scales, what varies, and the smooths, if any."""
        scope = Scope(table, {}) if table.empty else self.scope(table)
        kinds: Any = [self.trend], self.scales.values(), filter(None, [self.varying]), self.smooths
        none = np.empty((len(table), 0))
        return [np.hstack([none, *(one.matrix(scope) for one in kind)]) for kind in kinds]

    def describe(self, table: pd.DataFrame, row: int) -> str:
        """Name the row at a position by its label, place and time."""
        parts = []
        for name in self.axes:
            value = table[name].iloc[row]
            text = str(value) if isinstance(value, pd.Timestamp) else f"{value:.12g}"
            parts.append(f"{name}={text.removesuffix(' 00:00:00')}")
        return f"row {table.index[[row]].tolist()[0]} ({', '.join(parts)})"


def places_only(schema: Schema) -> Schema:
    """For targets that need no time and no covariate."""
    nothing: dict[str, Any] = dict.fromkeys(["noise_name", "recording", *_SCALES, "varying"])
    nothing["smooths"] = []
    return replace(schema, clock=NO_CLOCK, covariates={}, trend=Design({}, [], []), **nothing)
