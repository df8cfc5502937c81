"""Say when a mean under a logarithm is no summary of the prediction."""

from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import FitWarning, warn
from pmst.results._predictor import Predictor


def caution(misleads: Any, what: str, cure: str) -> dict[str, Any]:
    """Warn if any mean `misleads` (NaN for a masked cell), and return that as an attribute."""
    if not (count := int(np.nansum(misleads))):
        return {}
    message = (
        f"The mean misleads at {count:,} of {np.isfinite(misleads).sum():,} {what}, since rare, "
        f"huge values put it above the 90% quantile: {cure}."
    )
    warn(message, FitWarning)
    return {"warning": message}


def noted(
    result: xr.Dataset, predictor: Predictor, noise: bool, misleads: Any = (), what: str = "targets"
) -> xr.Dataset:
    """Note in a result if its mean `misleads`, or if it is of a median, for want of a mean."""
    attrs = caution(misleads, what, "use the median there")
    for name in ("mean", "sd"):
        result[name].attrs |= attrs
    if not (noise or predictor.has_mean):
        note = "Of an observation's median given the field: under this transform it has no mean."
        for one in (result, *result.values()):
            one.attrs["comment"] = note
    return result
