"""A fit as one netCDF file. docs/saving.md describes the format."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError, ValidityError
from pmst._version import __version__
from pmst.data import Observations
from pmst.engines._auto import ENGINES
from pmst.engines._contract import Engine
from pmst.workflow import _distributions
from pmst.workflow._coefficients import Coefficients
from pmst.workflow._families import LASTING
from pmst.workflow._model import Model, Spec

FORMAT = 2
DATA, MODEL = "pmst_data", "pmst_model"
Groups = dict[str, xr.Dataset]


def model_groups(model: Model) -> Groups:
    """All that it takes to build the model again, but for functions and unusual priors."""
    spec, process = model.spec, model.process
    priors = {**model.parameters.priors, **spec.priors}
    settings = {
        "family": None if callable(spec.family) else spec.family,
        "anisotropic": bool(spec.anisotropic),
        "priors": {name: _distributions.encode(prior) for name, prior in priors.items()},
        "given": list(spec.priors),
        "engine": _encode_engine(process.plan().engine),
        "requested_engine": _encode_engine(spec.engine),
        "reason": process.likelihood.reason,
        "pilot": {v.name: np.asarray(process.pilot[v.name]).tolist() for v in model.pymc.free_RVs},
        "fingerprint": _fingerprint(model),
    }
    centre, root = model.coefficients
    arrays = {"centre": (("term",), centre), "root": (("term", "direction"), root)}
    return {
        DATA: model.observations.to_dataset(),
        MODEL: xr.Dataset(arrays, attrs={"settings": json.dumps(settings)}),
    }


def unsaved(spec: Spec) -> dict[str, Any]:
    """The priors that `model_groups` cannot hold."""
    return {name: p for name, p in spec.priors.items() if _distributions.encode(p) is None}


def _fingerprint(model: Model) -> list[float]:
    """Sums of covariances at the pilot, which show whether a family is still the same."""
    X = np.unique(model.observations.X, axis=0)
    rows = np.r_[np.arange(min(len(X), 10)), np.arange(10) * len(X) // 10]
    kernel = model.process.kernels()(model.process.pilot).kernel
    return np.abs(kernel.between(X[rows])).sum(axis=0).tolist()


def _encode_engine(engine: str | Engine) -> Any:
    if isinstance(engine, str):
        return engine
    return {"name": engine.name} | {k: v and int(v) for k, v in asdict(engine).items()}


def _decode_engine(stored: Any) -> str | Engine:
    if isinstance(stored, str):
        return stored
    return ENGINES[stored["name"]](**{k: v for k, v in stored.items() if k != "name"})


def restore_model(
    groups: Groups, family: str | Callable[..., Any] | None, priors: Mapping[str, Any] | None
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
    )
    coefficients = Coefficients(
        groups[MODEL]["centre"].to_numpy(), groups[MODEL]["root"].to_numpy()
    )
    model = Model(Observations.from_dataset(groups[DATA]), spec, kept, coefficients)
    pilot = {name: np.array(value, float) for name, value in settings["pilot"].items()}
    if set(pilot) != (names := {v.name for v in model.pymc.free_RVs}):
        raise DataError(
            f"The saved fit has the variables {sorted(pilot)}, and this family has "
            f"{sorted(names)}. Pass the function that the fit was made with."
        )
    model.observe(pilot, _decode_engine(settings["engine"]))
    if not np.allclose(_fingerprint(model), settings["fingerprint"], rtol=1e-5, atol=0):
        raise DataError(
            "This family gives other covariances than the saved fit had. "
            "Pass the function that the fit was made with."
        )
    model.process.likelihood.reason = settings["reason"]
    return model


def write(path: str | os.PathLike[str], groups: Groups) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it, then save again.")
    root = xr.Dataset(attrs={"pmst_format": FORMAT, "pmst_version": __version__})
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        xr.DataTree.from_dict({"/": root} | groups).to_netcdf(draft, engine="h5netcdf")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(
    path: str | os.PathLike[str], family: Any, priors: Mapping[str, Any] | None
) -> tuple[Model, Groups]:
    """The model, and ArviZ's groups. The file is read whole and closed."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}. Give the path that fit.save wrote.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            version = tree.attrs.get("pmst_format")
            _check_version(source, version)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        model = restore_model(groups, family, priors)
        groups["posterior"][[v.name for v in model.pymc.free_RVs]]  # Each must be there.
    except (DataError, ValidityError, PermissionError):
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{source} is truncated, damaged or not a pmst fit ({error!r}). "
            "Copy it again, or save the fit again."
        ) from error
    return model, {name: group for name, group in groups.items() if name not in (DATA, MODEL)}


def _check_version(source: Path, version: Any) -> None:
    if not isinstance(version, int | np.integer):
        raise DataError(f"{source} is not a pmst fit. Try arviz.from_netcdf or xarray.")
    if version > FORMAT:
        raise DataError(
            f"{source} has format {version}, and this pmst reads up to {FORMAT}. Upgrade pmst."
        )
