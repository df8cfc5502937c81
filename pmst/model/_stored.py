"""A model as plain data, for a file or another process."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Observations, Several, in_turn, restore, store
from pmst.engines import ENGINES, Engine, Route, as_route
from pmst.likelihoods import LIKELIHOODS
from pmst.model import _distributions
from pmst.model._model import Model
from pmst.model._presence import presence
from pmst.model._spec import Spec

DATA, MODEL = "pmst_data", "pmst_model"
Groups = dict[str, xr.Dataset]


def model_groups(model: Model) -> Groups:
    """All that it takes to build the model again, but for functions and unusual priors."""
    parts = model.observations.parts
    data = {_data_group(v): store(part) for v, part in enumerate(parts)}
    return data | {MODEL: xr.Dataset(attrs={"settings": json.dumps(_settings(model))})}


def _settings(model: Model) -> dict[str, Any]:
    spec, process, route = model.spec, model.process, model.process.plan().route
    names = {kind: name for name, kind in LIKELIHOODS.items()}
    return {
        "family": None if callable(spec.family) else spec.family,
        "likelihoods": [names.get(one.kind) for one in model.noise.responses],
        "likelihood_fingerprint": _likelihood_fingerprint(model),
        "terms": model.states,
        "priors": {name: _distributions.encode(one) for name, one in model.priors.items()},
        "given": list(spec.priors),
        "engine": _encode_engine(route.engine),
        "requested_engine": _encode_engine(as_route(spec.engine).engine),
        "reason": route.reason,
        "pilot": {v.name: np.asarray(process.pilot[v.name]).tolist() for v in model.pymc.free_RVs},
        "fingerprint": _fingerprint(model),
        "structures": model.reason,
        "presence": [[v, model.prefixes[v], _settings(one)] for v, one in model.gates.items()],
    }


def _data_group(variable: int) -> str:
    return f"{DATA}_{variable}" if variable else DATA


def portable(model: Model) -> tuple[Groups, Any, dict[str, Any], Any]:
    """The arguments of `restore_model`. A model holds closures, and so does not pickle itself."""
    priors = dict(model.priors)
    for v, gate in model.gates.items():
        priors |= {model.prefixes[v] + name: one for name, one in gate.priors.items()}
    unusual = {n: p for n, p in priors.items() if _distributions.encode(p) is None}
    return model_groups(model), model.spec.family, unusual, model.spec.likelihoods


def _fingerprint(model: Model) -> list[float]:
    """Sums of covariances at the pilot, which show whether a family is still the same."""
    X = np.unique(model.observations.X, axis=0)
    rows = np.r_[np.arange(min(len(X), 10)), np.arange(10) * len(X) // 10]
    kernel = model.process.kernels()(model.process.pilot).kernel
    return np.abs(kernel.between(X[rows])).sum(axis=0).tolist()


def _likelihood_fingerprint(model: Model) -> float:
    """The log likelihood of some rows at the pilot, if the field were at its mean."""
    setting = model.process.settings()(model.process.pilot)
    if not setting.measurements:
        return 0.0
    rows = model.observations
    some = np.concatenate([np.arange(len(rows))[own][:20] for _, own in in_turn(rows)])
    own = setting.take(some)
    return float(own.log_density(rows.y[some], own.mean, np.ones(len(some))).sum())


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
    if settings["family"] is not None and family not in (None, "auto", settings["family"]):
        raise DataError(f"This fit's family is {settings['family']!r}. Leave family= out.")
    parts = [restore(groups[_data_group(v)]) for v in range(len(settings["likelihoods"]))]
    return _built(settings, parts, family, priors or {}, likelihood)


def _built(
    settings: dict[str, Any],
    parts: list[Observations],
    family: Any,
    priors: Mapping[str, Any],
    likelihood: Any = None,
    prefix: str = "",
) -> Model:
    likelihoods, kept = {}, {}
    gates = {
        v: _built(own, [presence(parts[v])], family, priors, None, before)
        for v, before, own in settings.get("presence", ())
    }
    for part, named in zip(parts, settings["likelihoods"], strict=True):
        likelihoods[part.schema.response] = _likelihood(named, likelihood, part.schema.response)
    for name, stored in settings["priors"].items():
        if stored is None and prefix + name not in priors:
            raise DataError(
                f"The prior for {prefix + name!r} is of a kind that a file does not hold. "
                f"Pass it again: pmst.load(path, priors={{{prefix + name!r}: ...}})."
            )
        kept[name] = priors[prefix + name] if stored is None else _distributions.decode(stored)
    states, reason = settings["terms"], settings.get("structures", "")
    spec = Spec(
        settings["family"] or family,
        {name: kept[name] for name in settings["given"]},
        states["field"]["anisotropic"],
        _decode_engine(settings["requested_engine"]),
        likelihoods,
        (states.get("season") or {}).get("periods"),
        states["field"].get("structures", 1),
        offsets=0.0 if prefix else 1.0,
    )
    pilot = {name: np.array(value, float) for name, value in settings["pilot"].items()}
    route = Route(_decode_engine(settings["engine"]), settings["reason"])
    model = Model(Several.stack(parts), spec, kept, states, pilot, route, gates)
    if not np.allclose(_fingerprint(model), settings["fingerprint"], rtol=1e-5, atol=0):
        raise DataError(
            "This family gives other covariances than the saved fit had. "
            "Pass the function that the fit was made with."
        )
    if None in settings["likelihoods"] and not np.isclose(
        _likelihood_fingerprint(model), settings["likelihood_fingerprint"], rtol=1e-4
    ):
        raise DataError(
            "This likelihood gives other densities than the saved fit had. "
            "Pass the class that the fit was made with."
        )
    return model.because(reason)


def _likelihood(named: str | None, given: Any, variable: str) -> Any:
    """The one that the file names, or else the user's own class."""
    given = given.get(variable) if isinstance(given, Mapping) else given
    if named is None and given is None:
        raise DataError(
            "This fit's likelihood was a class of your own, which a file does not hold. "
            "Pass it again: pmst.load(path, likelihood=...)."
        )
    if named is not None and given not in (None, named, LIKELIHOODS[named]):
        raise DataError(
            f"The likelihood of {variable!r} is {named!r}. Leave it out of likelihood=."
        )
    return named or given
