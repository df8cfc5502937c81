"""Nested structures on simulated data, against the formula in NumPy and the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import pmst
from pmst.data import read_observations
from pmst.engines import Vecchia
from pmst.model import Model, Spec
from pmst.model._families import FAMILIES
from pmst.sampling._target import Target
from tests import brute, known

DATA, FIRST = known.table(), known.POINTS[0]
OWN = ["ls_space", "power_space", "ls_time", "power_time", "beta", "variance"]
SECOND = known.POINTS[1] | {"nugget": 0, "lasting_variance": 0}
OPTIONS = {"random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("engine", known.RICHEST, ids=str)
def test_structures_add_up_and_are_saved_and_drawn(engine, tmp_path):
    priors = FIRST | {f"{name}_2": SECOND[name] for name in OWN} | {"Intercept": 2}
    fit = pmst.fit(DATA, "v", **known.COLUMNS, priors=priors, structures=2, engine=engine)
    fit.save(tmp_path / "fit.nc")
    K = known.field(FIRST, DATA) + known.field(SECOND, DATA) + 0.15**2 * np.eye(len(DATA))
    expected = brute.log_density(K, DATA["v"] - 2)
    assert known.log_density(pmst.load(tmp_path / "fit.nc")) == pytest.approx(expected)
    dashed = [
        line for line in pmst.plot.covariance(fit, at=[0]).axes[0].lines if line.get_ls() != "-"
    ]
    heights = [line.get_ydata()[0] for line in dashed if len(line.get_ydata()) > 1]
    np.testing.assert_allclose(heights, [0.3 * 0.9, 0.4], 1e-3)
    plt.close("all")


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "lagrangian"])
def test_each_structure_has_longer_ranges_than_the_last(family, time):
    data = DATA if time else DATA.assign(x=DATA["x"] + DATA["t"])
    rows = read_observations(data, "v", space=["x", "y"], time=time)
    model = Model(rows, Spec(family, structures=3)).pymc
    names = ["ls_space", "ls_time"][: 1 + bool(time)]
    sizes = [np.prod(np.array([model[name + end] for name in names])) for end in ("", "_2", "_3")]
    assert (np.diff(pm.draw(sizes, 50, random_seed=0, mode="FAST_COMPILE"), axis=0) > 0).all()


@pytest.mark.parametrize("engine", ["panel", Vecchia(20)], ids=str)
def test_the_gradient_matches_differences(engine):
    rows = read_observations(DATA, "v", **known.COLUMNS)
    model = Model(rows, Spec(anisotropic=True, engine=engine, structures=2))
    np.testing.assert_allclose(*known.slopes_and_differences(model.pymc), rtol=1e-4, atol=1e-4)


def tracks(broad):
    """Close readings along two lines, where a smooth, fine field hides a broad one."""
    rng = np.random.default_rng(0)
    places = np.c_[np.tile(np.arange(600) / 2, 2), np.repeat([0, 100], 600)]
    h = cdist(places, places)
    K = np.exp(-((h / 1.5) ** 1.8)) + broad * np.exp(-h / 60) + 0.01 * np.eye(len(h))
    return pd.DataFrame(places, columns=["x", "y"]).assign(
        v=np.linalg.cholesky(K) @ rng.normal(size=len(h))
    )


@pytest.mark.slow
@pytest.mark.parametrize(("broad", "count"), [(0, "One"), (4, "Two")])
def test_the_default_takes_as_many_structures_as_there_are(broad, count):
    fit = pmst.fit(tracks(broad), "v", space=["x", "y"], **OPTIONS)
    assert f"\n {count} structure" in repr(fit)
    assert ("ls_space_2" in fit.summary().index) == bool(broad)
    mean, sd = fit.summary().loc["ls_space", ["mean", "sd"]]
    assert abs(mean - 1.5) < 3 * sd


def test_a_prior_for_the_family_keeps_one_structure():
    fit = pmst.fit(
        tracks(4),
        "v",
        space=["x", "y"],
        priors={"power_space": 1, "ls_space": 9, "sigma": 0.1},
        engine=Vecchia(5),
        **OPTIONS,
    )
    assert "structure" not in repr(fit)


@pytest.mark.parametrize("options", [{"structures": 0}, {"structures": 2, "family": lambda: 1}])
def test_a_number_that_cannot_be_had_is_refused(options):
    with pytest.raises(pmst.DataError, match="structures="):
        pmst.fit(DATA, "v", **known.COLUMNS, **options)


def test_under_stand_ins_a_second_structure_that_is_nothing_gains_nothing():
    X = brute.network(8, 200)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.cos(X[:, 2] / 3)))
    data = pd.DataFrame(X, columns=["x", "y", "t"]).assign(v=counts)
    rows = read_observations(data, "v", **known.COLUMNS)
    one = Target((model := Model(rows, Spec(likelihoods={"v": "poisson"}))).pymc)
    one.move_pilot(x := one.start + 1)
    two = Target((nested := model.nested(2)).pymc)
    point = nested.field.extended(one.point(x)) | one.point(x) | {"variance_2": np.array(1e-9)}
    assert two.likelihood(*two.unconstrained([point])).value == pytest.approx(
        one.likelihood(x).value, abs=1e-3
    )
