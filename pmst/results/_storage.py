"""A fit as one netCDF file. docs/saving.md describes the format."""

import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError, ValidityError
from pmst._version import __version__
from pmst.model import DATA, MODEL, Groups, Model, restore_model

FORMAT = 2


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
