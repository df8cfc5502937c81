"""What a source's place columns mean: their CRS and unit, from all its attributes together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from pmst._errors import DataError
from pmst.data._tables.source import Source, matches, unit_of

# In metres, under their names in UDUNITS, and other spellings of those.
_LENGTHS = {"m": 1.0, "km": 1e3, "ft": 0.3048, "US_survey_foot": 1200 / 3937, "mi": 1609.344}
_SPELLINGS = {"meter": "m", "kilometer": "km", "foot": "ft", "feet": "ft", "mile": "mi"}
_SPELLINGS |= {"us_survey_foot": "US_survey_foot", "us_survey_feet": "US_survey_foot"}
_MAPPING = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


class Frame(NamedTuple):
    """The `crs` in which some coordinates stand as they are, and their `unit`, if known."""

    crs: CRS | None
    unit: str | None

    @classmethod
    def of(cls, source: Source, names: Sequence[str]) -> "Frame":
        """Where the columns' unit is not their CRS's, it is the columns' that counts (CF 5.6)."""
        units = {_tidy(unit_of(source, name)) for name in names[:2] if matches(source, name)}
        if len({metres(unit) for unit in units} - {None}) > 1:
            raise DataError(
                f"The place columns {list(names[:2])} have different units: "
                f"{sorted(map(str, units))}. Convert one, and correct its units attribute."
            )
        unit = max(units - {None}, key=str, default=None)
        return cls.joined(_declared(source, names, metres(unit) or 1.0), unit)

    @classmethod
    def joined(cls, crs: CRS | None, unit: str | None = None) -> "Frame":
        """A CRS in this unit, or in its own."""
        if crs is None or not crs.axis_info or crs.is_geographic:
            return cls(crs, unit)
        own = crs.axis_info[0].unit_conversion_factor
        if (wanted := metres(unit)) and not np.isclose(wanted, own, 1e-5):
            whole = CRS(crs.to_wkt()).to_2d().to_json_dict()
            # A CRS that is bound to a datum shift holds its axes one level down.
            state = whole.get("source_crs", whole)
            state.pop("id", None)
            for axis in state["coordinate_system"]["axis"]:
                axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": wanted}
            return cls(CRS.from_json_dict(whole), unit)
        known = (name for name, size in _LENGTHS.items() if np.isclose(size, own, 1e-9))
        return cls(crs, next(known, f"{own:.12g} m"))


def _tidy(unit: str | None) -> str | None:
    plain = str(unit).strip().lower().replace(" ", "_").replace("metre", "meter")
    return plain if plain in _LENGTHS else _SPELLINGS.get(plain.removesuffix("s"), unit)


def metres(unit: str | None) -> float | None:
    """The length of a unit, if it is a known one."""
    return _LENGTHS.get(str(_tidy(unit)))


def mappings_in(source: xr.Dataset) -> list[Any]:
    """The names of a Dataset's CF grid mappings."""
    return [key for key, variable in source.variables.items() if _MAPPING & set(variable.attrs)]


def mapping_of(source: xr.Dataset, names: Sequence[str]) -> Any:
    """The grid mapping of the columns `names`: the one that variables name, or the only one."""
    named, key = [], ""
    for variable in source.data_vars.values():
        text = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or ""
        # The long form says which coordinates each is for, as in "utm: x y wgs84: lat lon".
        for word in text.split():
            key = word.removesuffix(":") if word.endswith(":") or ":" not in text else key
            named += [key] * (":" not in text or word == names[0])
    found = [key for key in mappings_in(source) if key in named] or mappings_in(source)
    if len(found) > 1 and len({_from_cf(source[key].attrs, 1.0).to_wkt() for key in found}) > 1:
        raise DataError(
            f"There are several grid mappings, {found}, and nothing says which one "
            f"{list(names[:2])} are in. Drop the others, or set the attribute grid_mapping."
        )
    return found[0] if found else None


def _from_cf(attrs: dict[Any, Any], size: float) -> CRS:
    # CF gives these in the coordinates' unit, and pyproj takes them in metres.
    scaled = {key: attrs[key] * size for key in ("false_easting", "false_northing") if key in attrs}
    return CRS.from_cf(attrs | scaled)


def _declared(source: Source, names: Sequence[str], size: float) -> CRS | None:
    pair = list(names[:2])
    if len(pair) < 2 or list(source.attrs.get("crs_columns", pair)) != pair:
        return None
    if pair[0].lower() in ("y", "north", "northing"):
        return None
    try:
        if isinstance(source, xr.Dataset) and (key := mapping_of(source, names)) is not None:
            return _from_cf(source[key].attrs, size)
        return CRS.from_user_input(source.attrs["crs"]) if "crs" in source.attrs else None
    except CRSError as error:
        raise DataError(f"Cannot read the CRS in the attributes: {error}. Correct it.") from error


def moved(x: np.ndarray, y: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """The two coordinates in another CRS. An unknown CRS is taken to be the other one."""
    if source is None or target is None or source == target:
        return np.array([x, y])
    # A spare point, because pyproj takes an array of one element for a scalar.
    east, north = (np.append(values, values.ravel()[:1]) for values in (x, y))
    found = np.array(Transformer.from_crs(source, target, always_xy=True).transform(east, north))
    return found[:, : x.size].reshape(2, *x.shape)
