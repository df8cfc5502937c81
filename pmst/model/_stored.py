"""A model as plain data, for a file or another process."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Several, restore, store
from pmst.engines import ENGINES, Engine
from pmst.gp import LatentProcess
from pmst.likelihoods import LIKELIHOODS
from pmst.model import _distributions
from pmst.model._coefficients import Coefficients
from pmst.model._model import Inherited, Model, Spec
from pmst.model._terms import LASTING

DATA, MODEL = "pmst_data", "pmst_model"
Groups = dict[str, xr.Dataset]


def model_groups(model: Model) -> Groups:
    """All that it takes to build the model again, but for functions and unusual priors."""
    spec, process = model.spec, model.process
    priors = {**model.parameters.priors, **spec.priors}
    settings = {
        "family": None if callable(spec.family) else spec.family,
        "likelihood": next((n for n, kind in LIKELIHOODS.items() if kind is spec.kind), None),
        "likelihood_fingerprint": _likelihood_fingerprint(model),
        "variables": len(model.observations.parts),
        "season": dict(spec.season),
        "anisotropic": bool(spec.anisotropic),
        "priors": {name: _distributions.encode(prior) for name, prior in priors.items()},
        "given": list(spec.priors),
        "engine": _encode_engine(process.plan().engine),
        "requested_engine": _encode_engine(spec.engine),
        "reason": process.reason,
        "pilot": {v.name: np.asarray(process.pilot[v.name]).tolist() for v in model.pymc.free_RVs},
        "fingerprint": _fingerprint(model),
    }
    centre, root = model.coefficients
    arrays = {"centre": (("term",), centre), "root": (("term", "direction"), root)}
    first, *others = map(store, model.observations.parts)
    return {
        DATA: first,
        **{f"{DATA}_{v}": stored for v, stored in enumerate(others, 1)},
        MODEL: xr.Dataset(arrays, attrs={"settings": json.dumps(settings)}),
    }


def portable(model: Model) -> tuple[Groups, Any, dict[str, Any], Any]:
    """The arguments of `restore_model`. A model holds closures, and so does not pickle itself."""
    unusual = {n: p for n, p in model.spec.priors.items() if _distributions.encode(p) is None}
    return model_groups(model), model.spec.family, unusual, model.spec.likelihood


def _fingerprint(model: Model) -> list[float]:
    """Sums of covariances at the pilot, which show whether a family is still the same."""
    X = np.unique(model.observations.X, axis=0)
    rows = np.r_[np.arange(min(len(X), 10)), np.arange(10) * len(X) // 10]
    kernel = model.process.kernels()(model.process.pilot).kernel
    return np.abs(kernel.between(X[rows])).sum(axis=0).tolist()


def _likelihood_fingerprint(model: Model) -> float:
    """The log likelihood of some rows at the pilot, if the field were at its mean."""
    if not isinstance(process := model.process, LatentProcess):
        return 0.0
    (_, mean, measurement, _), some = process.settings()(process.pilot), slice(20)
    y = model.observations.y[some]
    return float(measurement.take(some).tilt(y, mean[some], np.ones(len(y))).log.sum())


def _encode_engine(engine: str | Engine) -> Any:
    if isinstance(engine, str):
        return engine
    return {"name": engine.name} | {k: v and int(v) for k, v in asdict(engine).items()}


def _decode_engine(stored: Any) -> str | Engine:
    if isinstance(stored, str):
        return stored
    return ENGINES[stored["name"]](**{k: v for k, v in stored.items() if k != "name"})


def restore_model(
    groups: Groups,
    family: str | Callable[..., Any] | None,
    priors: Mapping[str, Any] | None,
    likelihood: Any = None,
) -> Model:
    """The model that `model_groups` described."""
    settings = json.loads(groups[MODEL].attrs["settings"])
    if settings["family"] is None and not callable(family):
        raise DataError(
            "This fit's family was a function, which a file does not hold. "
            "Pass the same function again: pmst.load(path, family=...)."
        )
    if settings["family"] is not None and family not in (None, settings["family"]):
        raise DataError(f"This fit's family is {settings['family']!r}. Leave family= out.")
    # Before format 4, every fit was Gaussian.
    named = settings.get("likelihood", "normal")
    if named is None and likelihood is None:
        raise DataError(
            "This fit's likelihood was a class of your own, which a file does not hold. "
            "Pass it again: pmst.load(path, likelihood=...)."
        )
    if named is not None and likelihood not in (None, named, LIKELIHOODS[named]):
        raise DataError(f"This fit's likelihood is {named!r}. Leave likelihood= out.")
    # Format 1 had no lasting field, and later formats give its prior wherever it is possible.
    kept = {LASTING: np.zeros(())}
    for name, stored in settings["priors"].items():
        if stored is None and name not in (priors or {}):
            raise DataError(
                f"The prior for {name!r} is of a kind that a file does not hold. "
                f"Pass it again: pmst.load(path, priors={{{name!r}: ...}})."
            )
        kept[name] = (priors or {})[name] if stored is None else _distributions.decode(stored)
    spec = Spec(
        settings["family"] or family,  # type: ignore[arg-type]
        {name: kept[name] for name in settings["given"]},
        settings["anisotropic"],
        _decode_engine(settings["requested_engine"]),
        named or likelihood,
        settings.get("season", {}),
    )
    coefficients = Coefficients(
        groups[MODEL]["centre"].to_numpy(), groups[MODEL]["root"].to_numpy()
    )
    pilot = {name: np.array(value, float) for name, value in settings["pilot"].items()}
    engine = _decode_engine(settings["engine"])
    inherited = Inherited(kept, coefficients, pilot, engine, settings["reason"])
    names = [DATA, *(f"{DATA}_{v}" for v in range(1, settings.get("variables", 1)))]
    parts = [restore(groups[name]) for name in names]
    model = Model(Several.stack(parts) if parts[1:] else parts[0], spec, inherited)
    if not np.allclose(_fingerprint(model), settings["fingerprint"], rtol=1e-5, atol=0):
        raise DataError(
            "This family gives other covariances than the saved fit had. "
            "Pass the function that the fit was made with."
        )
    if named is None and not np.isclose(
        _likelihood_fingerprint(model), settings["likelihood_fingerprint"], rtol=1e-4
    ):
        raise DataError(
            "This likelihood gives other densities than the saved fit had. "
            "Pass the class that the fit was made with."
        )
    return model
