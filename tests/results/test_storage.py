import json
import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmst
from pmst._compat import groups_of
from pmst._program import Program
from pmst.model import _distributions
from tests import known

DATA = known.table(5, 20)
TARGETS = DATA[:6].assign(x=50.0)
# Made by `known.fit_at(known.table(), Panel(30), "sqrt", "error").save`. Never write them again.
VERSIONS = {n: Path(__file__).with_name(f"simulated_version_{n}.nc") for n in range(1, 7)}


@pytest.fixture
def saved(tmp_path):
    known.fit_at(DATA).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("engine", ["auto", pmst.engines.Panel(2, 2), pmst.engines.Vecchia(5)])
def test_a_loaded_fit_is_whole_and_can_be_saved_over_its_file(engine, tmp_path):
    fit = known.fit_at(DATA, engine, "log", "error")
    fit._model.process.move_pilot(known.POINTS[1])
    fit.compute_log_likelihood(progressbar=False)
    fit.save(tmp_path / "fit.nc")
    pmst.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    loaded = pmst.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    xr.testing.assert_allclose(loaded.predict(TARGETS), fit.predict(TARGETS), rtol=1e-12)
    for name, group in groups_of(fit.idata).items():
        xr.testing.assert_equal(groups_of(loaded.idata)[name], group)
    assert loaded.cross_validate("point").scores.equals(fit.cross_validate("point").scores)


def test_arviz_and_a_new_process_open_the_file(saved):
    TARGETS.to_json(saved.with_suffix(".json"), double_precision=15)
    script = (
        "import sys, pandas, pmst; targets = pandas.read_json(sys.argv[2])\n"
        "print(pmst.load(sys.argv[1]).predict(targets)['mean'].values.tolist())"
    )
    arguments = [sys.executable, "-c", script, saved, saved.with_suffix(".json")]
    printed = subprocess.run(arguments, capture_output=True, check=True).stdout
    np.testing.assert_allclose(json.loads(printed), known.mixture(DATA, TARGETS)[0].mean(0))
    assert az.from_netcdf(saved)["posterior"]["beta"].shape == (1, 3)


def test_a_fit_can_be_sent_to_another_worker():
    fit = known.fit_at(DATA)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(fit)).predict(TARGETS), fit.predict(TARGETS))


def under_a_root(data):
    """Normal roots that tell what the values with their errors do, by a sum over a fine grid."""
    roots, grid = np.sqrt(data["v"].to_numpy()), np.linspace(0, 4, 4001)[:, None]
    spread = roots.var() - np.mean(data["error"] ** 2 / (4 * data["v"]))
    misses = (data["v"].to_numpy() - grid**2) / data["error"].to_numpy()
    weights = np.exp(-(misses**2) / 2 - (grid - roots.mean()) ** 2 / (2 * spread))
    mean, second = ((weights * grid**k).sum(0) / weights.sum(0) for k in (1, 2))
    own = 1 / (1 / (second - mean**2) - 1 / spread)
    return data.assign(v=(mean + (mean - roots.mean()) * own / spread) ** 2, known=np.sqrt(own))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_file_of_each_format_still_predicts_as_brute_force_does(version):
    fit = pmst.load(VERSIONS[version])
    names = [name for name in known.NAMES if version > 1 or name != "lasting_variance"]
    points = [{name: point[name] for name in names} for point in known.POINTS]
    rows = under_a_root(fit._rows.table)
    means, sds = known.mixture(rows, TARGETS.assign(known=0), points, transform="sqrt", noise=False)
    result = fit.predict(TARGETS, noise=False)
    noise = np.mean([point["sigma"] ** 2 for point in points])
    np.testing.assert_allclose(result["mean"], (means**2 + sds**2).mean(0) + noise, rtol=1e-3)
    assert [v.name for v in fit.model.free_RVs] == names
    assert len(fit.summary()) == len(names)


def test_a_file_of_format_6_keeps_its_hurdle_structures_and_terms():
    # Three draws of a simulated fit, and what it predicted when it was saved. Never write it again.
    fit = pmst.load(Path(__file__).with_name("simulated_version_6_hurdle.nc"))
    targets = known.table(8, 20)[:3].assign(x=50.0, z=[1, 3, 5], crew="a")
    np.testing.assert_allclose(fit.predict(targets)["mean"], [2.3162, 2.6564, 2.3049], rtol=2e-3)
    names = {"variance_2", "field_scale[w]", "smooth_sd[s(z)]", "varying_sd[C(crew)]"}
    assert all(names <= set(part.summary().index) for part in fit.parts.values())


def test_a_format_1_fit_keeps_its_formula_when_saved_again_or_refitted(tmp_path, monkeypatch):
    pmst.load(VERSIONS[1]).save(tmp_path / "fit.nc")
    fit, models = pmst.load(tmp_path / "fit.nc"), []
    monkeypatch.setattr(pmst.Fit, "_refit", lambda self, model: models.append(model.pymc) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.cross_validate("station", refit=True)
    assert {v.name for v in models[0].free_RVs} == set(known.NAMES) - {"lasting_variance"}


@pytest.mark.parametrize("name", _distributions._ARGUMENTS)
def test_a_prior_comes_back_with_the_same_density(name):
    arguments = {
        "Exponential": {"lam": 2.0},
        "HalfCauchy": {"beta": 2.0},
        "HalfNormal": {"sigma": 2.0},
        "StudentT": {"nu": 3.0, "mu": 1.0, "sigma": 2.0},
        "Triangular": {"lower": 0.0, "upper": 3.0, "c": 1.0},
        "TruncatedNormal": {"mu": 1.0, "sigma": 2.0, "lower": 0.25},
    }.get(name)
    kind = getattr(pm, name)
    prior = kind.dist(**arguments) if arguments else kind.dist(0.25, 3.0)
    again = _distributions.decode(json.loads(json.dumps(_distributions.encode(prior))))
    first, second = Program([], [pm.logp(each, np.float64(0.6)) for each in (prior, again)])()
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_a_family_function_and_an_unusual_prior_are_passed_again(tmp_path):
    def family(columns):
        return pmst.cov.Matern(columns, pm.LogNormal("ls", 4, 1), 1.5)

    path, priors = tmp_path / "fit.nc", {"sigma": pm.Wald.dist(1.0, 2.0)}
    options = {"draws": 10, "tune": 10, "progressbar": False}
    fit = pmst.fit(DATA, "v", **known.COLUMNS, family=family, priors=priors, **options)
    fit.save(path)
    with pytest.raises(pmst.DataError, match="family="):
        pmst.load(path)
    with pytest.raises(pmst.DataError, match="priors="):
        pmst.load(path, family=family)
    with pytest.raises(pmst.DataError, match="function that the fit was made with"):
        pmst.load(path, family=lambda: pmst.cov.Matern(3, 1.0, 1.5), priors=priors)
    with pytest.raises(pmst.DataError, match="function that the fit was made with"):
        pmst.load(path, family=lambda n: 2 * family(n), priors=priors)
    loaded = pmst.load(path, family=family, priors=priors)
    xr.testing.assert_allclose(loaded.predict(TARGETS), fit.predict(TARGETS))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
def test_a_full_disk_raises_an_os_error_and_loses_nothing(saved):
    import resource

    fit, before, usual = (
        known.fit_at(DATA),
        saved.read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        with pytest.raises(OSError, match=r"make room.*fit\.nc"):
            fit.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
    fit.save(saved)
    xr.testing.assert_allclose(pmst.load(saved).predict(TARGETS), fit.predict(TARGETS))


def test_damage_anywhere_in_a_file_is_caught(saved):
    whole = saved.read_bytes()
    for start in [*range(0, len(whole), 1999), len(whole) - 70, len(whole) - 1]:
        saved.write_bytes(whole[:start] + bytes([whole[start] ^ 1]) + whole[start + 1 :])
        with pytest.raises(pmst.DataError, match="checksum"):
            pmst.load(saved)


def test_a_loaded_fit_refits_with_the_samplers_settings(tmp_path, monkeypatch):
    settings = {"draws": 7, "chains": 3, "target_accept": 0.9, "random_seed": 4, "cores": 1}
    pmst.fit(DATA, "v", **known.COLUMNS, priors=known.POINTS[0], **settings).save(tmp_path / "f")
    seen = []
    monkeypatch.setattr("pmst.results._fit.infer", lambda _, options: seen.append(options) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pmst.load(tmp_path / "f").cross_validate("station", refit=True)
    assert vars(seen[0]).items() >= settings.items()


def test_truncated_foreign_and_newer_files_get_clear_errors(saved):
    other = saved.with_name("other.nc")
    for content in (saved.read_bytes()[:9000], b"x,y\n1,2\n", b""):
        other.write_bytes(content)
        with pytest.raises(pmst.DataError, match="truncated, damaged or not a pmst fit"):
            pmst.load(other)
    xr.Dataset({"a": 1}).to_netcdf(other, engine="h5netcdf")
    with pytest.raises(pmst.DataError, match="not a pmst fit"):
        pmst.load(other)
    with h5py.File(saved, "r+") as file:
        file.attrs["pmst_format"] = 99
    with pytest.raises(pmst.DataError, match="Upgrade pmst"):
        pmst.load(saved)


def test_a_file_can_name_only_listed_distributions(saved):
    saved.write_bytes(VERSIONS[2].read_bytes())
    with h5py.File(saved, "r+") as file:
        settings = file["pmst_model"].attrs["settings"]
        file["pmst_model"].attrs["settings"] = settings.replace("LogNormal", "CustomDist")
    with pytest.raises(pmst.DataError, match="unknown distribution"):
        pmst.load(saved)
