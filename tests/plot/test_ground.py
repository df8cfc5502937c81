"""Maps lie where they should: under borders, on cartopy's axes, and in a GeoTIFF."""

import cartopy.crs as ccrs
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
from matplotlib.collections import LineCollection
from pyproj import Transformer

import pmst

KM = "+proj=utm +zone=32 +datum=WGS84 +units=km"
BORDER = gpd.GeoSeries([shapely.box(8, 49, 12, 52)], crs=4326)
FIXED = {"ls_space": 200, "power_space": 1, "variance": 1, "sigma": 0.1}


@pytest.fixture(scope="module", params=["EPSG:4326", KM])
def mapped(request):
    lon, lat = np.random.default_rng(0).uniform([8, 49], [12, 52], (12, 2)).T
    x, y = Transformer.from_crs(4326, request.param, always_xy=True).transform(lon, lat)
    table = pd.DataFrame({"east": x, "north": y, "v": lat})
    table.attrs["crs"] = request.param
    where = {"space" if request.param == KM else "lonlat": ["east", "north"]}
    fit = pmst.fit(table, "v", priors=FIXED, **where)
    yield fit.predict(fit.grid(20, within=BORDER)), request.param
    plt.close("all")


def test_a_border_is_drawn_in_the_maps_coordinates(mapped):
    result, crs = mapped
    axis = pmst.plot.maps(result, "mean", boundary=BORDER.to_crs(3857)).axes[0]
    (lines,) = [one for one in axis.collections if isinstance(one, LineCollection)]
    points = np.vstack(lines.get_segments())
    wanted = BORDER.segmentize(0.01).to_crs(crs).total_bounds
    np.testing.assert_allclose([*points.min(axis=0), *points.max(axis=0)], wanted, rtol=1e-4)


def test_a_map_lands_on_cartopys_axes(mapped):
    projection = ccrs.LambertAzimuthalEqualArea(10, 52)
    figure, axis = plt.subplots(subplot_kw={"projection": projection})
    pmst.plot.maps(mapped[0], "mean", boundary=BORDER, ax=axis)
    figure.canvas.draw()
    west, south, east, north = BORDER.to_crs(projection).total_bounds
    np.testing.assert_allclose(axis.axis(), [west, east, south, north], atol=45_000)
    x, y = axis.transData.transform(projection.transform_point(10, 51.2, ccrs.PlateCarree()))
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    assert np.ptp(pixels[int(y), int(x), :3]) > 50  # coloured, not white or black


def test_a_geotiff_has_the_crs_and_the_values_in_place(mapped, tmp_path):
    result, crs = mapped
    result["mean"].rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as read:
        cell = result["mean"][5, 7]
        back = Transformer.from_crs(crs, read.rio.crs.to_wkt(), always_xy=True)
        x, y = back.transform(float(cell["east"]), float(cell["north"]))
        assert [x, y] == pytest.approx([cell["east"].item(), cell["north"].item()])
        assert read.sel(x=x, y=y, method="nearest").item() == pytest.approx(cell.item())


def test_a_few_peaks_get_a_log_scale(mapped):
    peaked = mapped[0].copy(deep=True)
    peaked["mean"][5, 7] *= 1000
    scales = [pmst.plot.maps(one, "mean").axes[1].get_yscale() for one in (mapped[0], peaked)]
    assert scales == ["linear", "log"]
