"""Say when a mean under a logarithm is no summary of the prediction."""

from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import FitWarning, warn
from pmst.results._predictor import Predictor


def caution(misleads: np.ndarray, what: str, cure: str) -> dict[str, Any]:
    """Warn if any mean `misleads` (NaN for a masked cell), and return that as an attribute."""
    if not (count := int(np.nansum(misleads))):
        return {}
    message = (
        f"The mean misleads at {count:,} of {np.isfinite(misleads).sum():,} {what}. The prediction "
        "is so wide on the log scale that rare, huge values decide its mean and sd, which may "
        f"change from run to run. {cure}"
    )
    warn(message, FitWarning)
    return {"warning": message}


def cautioned(result: xr.Dataset, misleads: np.ndarray, what: str) -> xr.Dataset:
    """A prediction, with any warning on its mean and sd."""
    attrs = caution(misleads, what, "Use the median, which is quantile 0.5, and other quantiles.")
    return result.assign(
        {name: result[name].assign_attrs(attrs) for name in ("mean", "sd") if attrs}
    )


def noted(result: xr.Dataset, predictor: Predictor, noise: bool) -> xr.Dataset:
    """A result that says so if it is of an observation's median, for want of a mean."""
    if noise or predictor.has_mean:
        return result
    note = "Of an observation's median given the field: under this transform it has no mean."
    variables = {name: array.assign_attrs(comment=note) for name, array in result.items()}
    return result.assign(variables).assign_attrs(comment=note)
