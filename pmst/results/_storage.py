"""A fit as one netCDF file. docs/saving.md describes the format."""

import hashlib
import io
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError, ValidityError
from pmst._parallel import cores
from pmst._version import __version__
from pmst.gp import not_to_be_summed
from pmst.model import DATA, MODEL, Groups, Model, restore_model
from pmst.results._migration import FORMAT, migrated

# The checksum follows the netCDF bytes, where it can be checked before HDF5 reads any: damage can
# crash that library.
_MARK = b"pmst-sha256:"
_TRAILER = len(_MARK) + 64


def write(path: str | os.PathLike[str], groups: Groups, options: Mapping[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it, then save again.")
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    # A generator, given as the seed, has moved on since.
    sampler = {k: v for k, v in plain.items() if isinstance(v, int | float | str | None)}
    attrs = {"pmst_format": FORMAT, "pmst_version": __version__, "sampler": json.dumps(sampler)}
    # In memory, since HDF5 crashes after a write that fails.
    image = io.BytesIO()
    xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups).to_netcdf(
        image, engine="h5netcdf"
    )
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(image.getbuffer())
            file.write(_MARK + hashlib.sha256(image.getbuffer()).hexdigest().encode())
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        cure = "The fit and any older file are whole: make room, or save to another folder"
        raise OSError(error.errno, f"{error.strerror or error}. {cure}", str(target)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def read(
    path: str | os.PathLike[str], family: Any, priors: Mapping[str, Any] | None, likelihood: Any
) -> tuple[Model, Groups, dict[str, Any]]:
    """The model, ArviZ's groups and the sampler's settings. The file is read whole and closed."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}. Give the path that fit.save wrote.")
    try:
        checked = _verify(source)
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            version = _check_version(source, tree.attrs.get("pmst_format"))
            options = json.loads(tree.attrs.get("sampler", "{}"))
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        groups = {name: not_to_be_summed(group) for name, group in groups.items()}
        groups = migrated(groups, version, checked)
        model = restore_model(groups, family, priors, likelihood)
        groups["posterior"][[v.name for v in model.pymc.free_RVs]]  # Each must be there.
    except (DataError, ValidityError, PermissionError):
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{source} is truncated, damaged or not a pmst fit ({error!r}). "
            "Copy it again, or save the fit again."
        ) from error
    if options.get("cores"):
        options["cores"] = min(options["cores"], cores())
    return (
        model,
        {name: group for name, group in groups.items() if not name.startswith((DATA, MODEL))},
        options,
    )


def _verify(source: Path) -> bool:
    """Whether the file has a checksum. One that does not match is an error."""
    content = memoryview(source.read_bytes())
    body, trailer = content[:-_TRAILER], bytes(content[-_TRAILER:])
    if not trailer.startswith(_MARK):
        return False
    if trailer != _MARK + hashlib.sha256(body).hexdigest().encode():
        raise ValueError("its checksum does not match")
    return True


def _check_version(source: Path, version: Any) -> int:
    if not isinstance(version, int | np.integer):
        raise DataError(f"{source} is not a pmst fit. Try arviz.from_netcdf or xarray.")
    if version > FORMAT:
        raise DataError(
            f"{source} has format {version}, and this pmst reads up to {FORMAT}. Upgrade pmst."
        )
    return int(version)
