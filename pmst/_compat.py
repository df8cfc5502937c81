"""The differences between PyMC 5 and 6, and between their PyTensor and ArviZ."""

import inspect
import warnings
from typing import Any, TypeVar

import pandas as pd
import xarray as xr
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    register_funcify_and_cache_key,
)

# ArviZ 0.23 announces its next version once a day. pmst works with both.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

OpType = TypeVar("OpType", bound=type)

_USES_DATATREE = int(az.__version__.split(".")[0]) >= 1


def python_op(cls: OpType) -> OpType:
    """Make an Op that defines `perform`, and perhaps `pullback`, quiet on every back end."""
    if "pullback" in vars(cls):
        cls.L_op = cls.pullback  # type: ignore[attr-defined]

    @register_funcify_and_cache_key(cls)
    def funcify(op: Any, node: Any, **_: Any) -> tuple[Any, None]:
        with warnings.catch_warnings():
            # Object mode costs 10 µs a call, which is nothing beside these Ops' own work.
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node), None

    return cls


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """Return ArviZ's own container for these groups."""
    return xr.DataTree.from_dict(groups) if _USES_DATATREE else az.InferenceData(**groups)


def ranking(results: dict[str, Any]) -> pd.DataFrame:
    """Return `az.compare`'s table in full: ArviZ 1 would round -92.5 to -90."""
    rounds = "round_to" in inspect.signature(az.compare).parameters
    return az.compare(results, **({"round_to": "none"} if rounds else {}))


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of ArviZ's container as plain Datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group, in place."""
    if name in groups_of(idata):
        if isinstance(idata, xr.DataTree):
            del idata[name]
        else:
            delattr(idata, name)
    idata[name] = dataset
