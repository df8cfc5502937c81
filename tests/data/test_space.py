import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Transformer
from scipy.spatial.distance import pdist

from pmst import DataError, DataWarning
from pmst.data import read_targets

GEOD = Geod(ellps="WGS84")
LONLAT = ["lon", "lat"]


def scatter(lon, lat, km, n=20):
    rng = np.random.default_rng(1)
    lons, lats, _ = GEOD.fwd(
        [lon] * n, [lat] * n, rng.uniform(0, 360, n), rng.uniform(0, km * 1e3, n)
    )
    return pd.DataFrame({"lon": lons, "lat": lats, "date": 0, "v": rng.normal(size=n)})


@given(
    lon=st.sampled_from([0, 180, -179.9, 33]), lat=st.floats(-90, 90), km=st.sampled_from([1, 1100])
)
def test_regional_distances_are_within_one_percent_anywhere(read, lon, lat, km):
    table = scatter(lon, lat, km)
    obs = read(table, lonlat=LONLAT)
    i, j = np.triu_indices(len(table), 1)
    places = table[LONLAT].to_numpy()
    assert obs.schema.n_space == 2
    assert_allclose(pdist(obs.X[:, :2]), GEOD.inv(*places[i].T, *places[j].T)[2] / 1e3, rtol=0.01)


def test_wide_data_use_chords(read):
    table = scatter(10, 20, 15_000)
    obs = read(table, lonlat=LONLAT)
    to_xyz = Transformer.from_crs(4979, 4978, always_xy=True)
    xyz = np.transpose(to_xyz.transform(table.lon, table.lat, np.zeros(20)))
    assert (obs.schema.n_space, obs.schema.space_unit) == (3, "km")
    assert_allclose(pdist(obs.X[:, :3]), pdist(xyz) / 1e3, atol=1e-5)


@pytest.mark.parametrize(("lon", "km"), [(0, 500), (180, 500), (-70, 500), (0, 9000)])
def test_a_place_has_the_same_bits_in_either_convention(read, lon, km):
    west = scatter(lon, 40, km).round(5)
    east = west.assign(lon=(west.lon % 360).round(5))
    obs = read(west, "v ~ lon", lonlat=LONLAT)
    assert_array_equal(read(east, lonlat=LONLAT).X, obs.X)
    targets = read_targets(obs.schema, east)
    assert_array_equal(targets.X, obs.X)
    assert_array_equal(targets.block(3, 4).X, obs.X[3:4])
    assert_allclose(targets.design, obs.design)
    assert km > 500 or np.ptp(obs.design[:, 1]) < 15


def test_the_pole_and_the_date_line_are_each_one_place(read):
    table = pd.DataFrame(
        {"lon": [0, 77, 180, -180], "lat": [90, 90, 85, 85], "date": 0, "v": range(4)}
    )
    station = read(table, lonlat=LONLAT).station
    assert station[0] == station[1] != station[2] == station[3]


def test_impossible_degrees_are_refused(read):
    table = scatter(150, -30, 100)
    with pytest.raises(DataError, match=r"outside -90\.\.90.*row 0.*swapped"):
        read(table.rename(columns={"lon": "lat", "lat": "lon"}), lonlat=LONLAT)
    with pytest.raises(DataError, match="longitude first"):
        read(scatter(10, 50, 100), lonlat=["lat", "lon"])
    with pytest.raises(DataError, match="use space="):
        read(table.assign(lon=5e5, lat=5e6), lonlat=LONLAT)


def test_degrees_as_planar_need_both_the_names_and_the_ranges(read):
    table = scatter(10, 50, 100)
    with pytest.warns(DataWarning, match=r"lonlat=\['Longitude', 'lat'\]"):
        read(table.rename(columns={"lon": "Longitude"}), space=["lat", "Longitude"])
    assert read(table.assign(lat=table.lat * 111), space=LONLAT).schema.n_space == 2
    assert read(table.rename(columns={"lon": "along", "lat": "flat"}), space=["along", "flat"])


@pytest.fixture
def points():
    geopandas = pytest.importorskip("geopandas")
    table = scatter(10, 50, 100)
    return geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.lon, table.lat), crs=4326
    )


def test_a_geodataframe_needs_no_place_columns(read, points):
    obs = read(points.drop(columns=LONLAT), space=None)
    assert_array_equal(obs.X, read(points, lonlat=LONLAT).X)
    assert_allclose(read_targets(obs.schema, points.to_crs(32632)).X, obs.X, atol=2e-6)


def test_projected_points_keep_their_crs_and_spare_the_users_columns(read, points):
    utm = points.to_crs(32632).assign(x=np.arange(20.0))
    obs = read(utm, "v ~ x", space=None)
    assert (obs.schema.crs.to_epsg(), obs.schema.space_unit) == (32632, "m")
    assert_allclose(obs.X[:, 0], utm.geometry.x - utm.geometry.x.min())
    assert_array_equal(obs.design[:, 1], np.arange(20))
    assert_allclose(read_targets(obs.schema, utm.to_crs(4326)).X, obs.X, atol=1e-6)


def test_unusable_geometry_is_refused(read, points):
    with pytest.raises(DataError, match="set_crs"):
        read(points.set_crs(None, allow_override=True), space=None)
    utm = points.to_crs(32632)
    with pytest.raises(DataError, match="centroid"):
        read(utm.set_geometry(utm.buffer(5)), space=None)
    points.loc[2, "geometry"] = None
    with pytest.raises(DataError, match=r"missing.*row 2"):
        read(points, space=None)
