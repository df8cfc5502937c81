import numpy as np
import xarray as xr

from pmst.gp._draws import posterior_points


def posterior(seed, **attrs):
    rng, dims = np.random.default_rng(seed), ("chain", "draw")
    arrays = {
        "a": (dims, rng.lognormal(size=(2, 500))),
        "b": ((*dims, "k"), rng.normal(size=(2, 500, 6))),
        "constant": (dims, np.ones((2, 500))),
    }
    return xr.Dataset(arrays, attrs=attrs)


def test_a_hundred_balanced_draws_have_a_third_of_the_error_of_a_random_hundred():
    misses = {"a": [], "b": []}
    for seed in range(20):
        draws = posterior(seed, inference_library="pmst")
        points = posterior_points(draws, 100, list(draws))
        for name, found in misses.items():
            miss = np.mean([p[name] for p in points], axis=0) - draws[name].mean(["chain", "draw"])
            found.append(miss / draws[name].std())
    for found in misses.values():
        assert np.sqrt(np.mean(np.square(found))) < 0.1 / 3


def test_draws_from_elsewhere_are_evenly_spaced():
    draws = posterior(0)
    points = posterior_points(draws, 100, list(draws))
    assert [p["a"] for p in points] == draws["a"].to_numpy().ravel()[::10].tolist()
