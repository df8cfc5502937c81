"""Bring a saved fit of an older format up to today's. No other code knows of old formats."""

import json
from typing import Any

import xarray as xr

from pmst.model import DATA, MODEL, Groups

FORMAT = 6


def migrated(groups: Groups, version: int, has_checksum: bool) -> Groups:
    """The groups as `FORMAT` has them."""
    if version >= 3 and not has_checksum:
        raise ValueError("its checksum is missing, as after an edit by another program")
    if version == FORMAT:
        return groups
    groups = {n: _with_whole_schema(g) if n.startswith(DATA) else g for n, g in groups.items()}
    model, schema = groups[MODEL], json.loads(groups[DATA]["header"].item())["schema"]
    settings = json.loads(model.attrs["settings"])
    # Before format 4, every fit was of one Gaussian variable.
    count = settings.get("variables", 1)
    settings["likelihoods"] = [settings.get("likelihood", "normal")] * count
    settings["terms"] = {
        "trend": {name: model[name].to_numpy().tolist() for name in ("centre", "root")},
        "field": {"anisotropic": settings["anisotropic"]},
        "site": {},
        # Format 1 had no lasting field, and later formats give its prior wherever it is possible.
        "lasting": {} if "lasting_variance" in settings["priors"] else None,
        "season": {"periods": settings["season"]} if settings.get("season") else None,
        "scale": {} if schema["scale"] else None,
        "varying": {} if schema["varying"] else None,
        "noise": {},
    }
    if count > 3:
        groups["posterior"] = _with_own_correlations(groups["posterior"], settings)
    return groups | {MODEL: xr.Dataset(attrs={"settings": json.dumps(settings)})}


def _with_whole_schema(data: xr.Dataset) -> xr.Dataset:
    header = json.loads(data["header"].item())
    schema = dict.fromkeys(["stations", "recording", "scale", "varying"]) | header["schema"]
    header["schema"] = schema | {"clock": {"ticks": None} | schema["clock"]}
    return data.assign(header=json.dumps(header))


def _with_own_correlations(posterior: xr.Dataset, settings: dict[str, Any]) -> xr.Dataset:
    """Among four or five variables, every term had the field's correlations."""
    ratios = [name for name in settings["priors"] if name.endswith("_sd_ratio")]
    for prefix in (name.removesuffix("sd_ratio") for name in ratios):
        for name in ("partial_correlation", "correlation"):
            for part in (settings["priors"], settings["pilot"], posterior):
                if name in part:
                    part[prefix + name] = part[name]
    return posterior
