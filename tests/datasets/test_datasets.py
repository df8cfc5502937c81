import functools
import hashlib
import http.server
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pmst import DataError, datasets
from pmst.data import read_observations
from pmst.datasets import _files


@pytest.fixture(autouse=True)
def host(tmp_path, monkeypatch):
    """Serve a folder on loopback in place of the real host, with an empty cache."""
    pooch = pytest.importorskip("pooch")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_files, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield
        server.shutdown()


@pytest.mark.parametrize(
    ("load", "name"),
    [
        (datasets.german_pm10, "german_pm10"),
        (datasets.croatia, "croatia_temperature"),
        (lambda: datasets.croatia(grid=True), "croatia_grid"),
        (datasets.jason3, "jason3_wind"),
        (datasets.new_york_ozone, "ny_ozone"),
        (datasets.noaa_daily, "noaa_daily"),
        (datasets.pacific_cod, "pcod"),
        (lambda: datasets.pacific_cod(grid=True), "pcod_grid"),
    ],
)
@pytest.mark.slow
def test_tables_equal_the_plain_exports(real_data, shared, load, name):
    table, expected = load(), pd.read_csv(next((shared / "data").glob(f"{name}.csv*")))
    if "date" in table:
        table["date"] = table.date.dt.strftime("%Y-%m-%d")
    if "seconds" in table:
        # The export rounds these to milliseconds.
        assert_allclose(table.pop("seconds"), expected.pop("seconds"), rtol=0, atol=0.0005 + 1e-9)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=0, atol=1e-9)
    assert {"units", "credit", "crs"} <= set(table.attrs)


def test_irish_wind_is_the_export_in_long_form(real_data, shared):
    wide = pd.read_csv(shared / "data/irish_wind.csv", parse_dates=["date"])
    sites = pd.read_csv(shared / "data/irish_wind_stations.csv")
    table = datasets.irish_wind()
    expected = wide.melt("date", var_name="station", value_name="speed").merge(sites)
    both = table.merge(expected, on=["station", "date"], validate="1:1")
    assert list(table) == ["station", "lon", "lat", "date", "speed"]
    assert len(both) == len(table) == len(expected)
    for name in ("lon", "lat", "speed"):
        assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=0, atol=1e-9)


def test_pm10_is_read_with_its_zeros_units_and_crs(real_data):
    obs = read_observations(
        datasets.german_pm10(), "pm10", space=["x", "y"], time="date", transform="sqrt"
    )
    assert (obs.values == 0).sum() == 6
    assert np.isfinite(obs.log_jacobian).all()
    assert (obs.schema.units, obs.schema.space_unit, obs.schema.crs.utm_zone) == (
        "µg/m³",
        "km",
        "32N",
    )


@pytest.fixture
def served(tmp_path, monkeypatch):
    path = tmp_path / "repo/data/toy.rda"
    path.parent.mkdir(parents=True)
    path.write_bytes(b"toy")
    monkeypatch.setitem(_files.FILES, "toy.rda", ("repo", hashlib.sha256(b"toy").hexdigest()))
    monkeypatch.delenv("PMST_DATA", raising=False)
    return path


def test_a_file_is_downloaded_once(served):
    assert _files.locate("toy.rda").read_bytes() == b"toy"
    served.unlink()
    assert _files.locate("toy.rda").read_bytes() == b"toy"


@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_text("x")])
def test_a_failed_download_says_what_to_do(served, spoil):
    spoil(served)
    with pytest.raises(FileNotFoundError, match=r"toy\.rda.*PMST_DATA.*simulate_wind"):
        _files.locate("toy.rda")


def test_pmst_data_may_name_the_parent_and_is_checked(served, tmp_path, monkeypatch):
    folder = served.parent.rename(tmp_path / "upstream")
    monkeypatch.setenv("PMST_DATA", str(tmp_path))
    assert _files.locate("toy.rda") == folder / "toy.rda"
    (folder / "toy.rda").write_text("x")
    with pytest.raises(DataError, match="damaged"):
        _files.locate("toy.rda")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="pip install pooch rdata"):
        datasets.jason3()


def test_simulated_wind_is_a_cholesky_draw_from_its_stated_model():
    table = datasets.simulate_wind(5, 9, random_seed=3)
    p = table.attrs["parameters"]
    days = table.date.dt.day.to_numpy()
    psi = 1 + (abs(days[:, None] - days) / p["ls_time"]) ** p["power_time"]
    h = cdist(table[["x", "y"]], table[["x", "y"]])
    cov = p["variance"] / psi * np.exp(-h / p["ls_space"] / psi ** (p["beta"] / 2))
    rng = np.random.default_rng(3)
    rng.uniform(size=10)  # The places.
    draw = np.linalg.cholesky(cov + p["sigma"] ** 2 * np.eye(45)) @ rng.standard_normal(45)
    assert_allclose(np.sqrt(table.speed), p["mean"] + draw)
    assert table.attrs["simulated"]
    assert list(table) == ["station", "x", "y", "date", "speed"]


@pytest.mark.parametrize("size", [(0, 5), (3, 2.5), (10_000, 10_000)])
def test_absurd_simulations_are_refused(size):
    with pytest.raises(DataError):
        datasets.simulate_wind(*size)
