"""Borders, for maps and regional averages."""

from typing import Any

import numpy as np

from pmst._errors import DataError
from pmst.datasets._files import locate, optional, read


def outlines(which: str = "countries") -> Any:
    """The borders of the world's countries, or of the contiguous United States.

    From Natural Earth and the US Census Bureau, by way of the R package spData. The countries are
    drawn for a map of the world, and so are up to tens of km off.

    Parameters
    ----------
    which : {"countries", "us_states"}
        The set of polygons.

    Returns
    -------
    GeoDataFrame
        ``name`` and ``geometry``, in longitude and latitude.

    Examples
    --------
    >>> germany = pmst.datasets.outlines().query("name == 'Germany'")
    """
    geopandas, shapely = optional("geopandas"), optional("shapely")
    if which == "countries":
        world = geopandas.read_file(locate("world.gpkg"), columns=["name_long"])
        return world.rename(columns={"name_long": "name"})
    if which != "us_states":
        raise DataError(f"There are no outlines {which!r}. Choose 'countries' or 'us_states'.")
    states = read("us_states.rda")["us_states"]
    shapes = [
        shapely.MultiPolygon([(np.array(shell), list(map(np.array, holes))) for shell, *holes in s])
        for s in states["geometry"]
    ]
    names = {"name": list(map(str, states["NAME"]))}
    return geopandas.GeoDataFrame(names, geometry=shapes, crs="EPSG:4269")
