"""Refuse values that a likelihood cannot give, and name the likelihood that can."""

from collections.abc import Callable

import numpy as np

from pmst._errors import DataError
from pmst.likelihoods._measurement import Measurement
from pmst.likelihoods._zeros import Hurdle

#: ``refuse(bad, what, cure)`` raises an error that names the first of any bad rows.
Refuse = Callable[[np.ndarray, str, str], None]


def check_each_value(measurement: Measurement, y: np.ndarray, refuse: Refuse) -> None:
    """Raise a `DataError` unless each value is possible."""
    name, trials = measurement.kind.__name__, measurement.values.get("trials")
    refuse(
        np.broadcast_to(measurement.lower >= measurement.upper, y.shape),
        "whose lower limit is not below the upper",
        "Are censor_below and censor_above swapped?",
    )
    if trials is not None:
        odd = np.broadcast_to(~(trials >= 1) | (trials % 1 != 0), y.shape)
        refuse(odd, "whose trials are no whole number of at least 1", "Correct or drop those rows.")
    refuse(
        np.broadcast_to(
            (measurement.lower > -np.inf) & issubclass(measurement.kind, Hurdle), y.shape
        ),
        "with a lower limit, below which a hurdle cannot tell absence from a small amount",
        "Set non-detects to 0, or use likelihood='tweedie'.",
    )
    y, (low, high) = np.clip(y, measurement.lower, measurement.upper), measurement.support()
    refuse(
        y < low,
        f"below {np.min(low):g}, which a {name} likelihood cannot give",
        "Set any code for missing data to NaN. For values of either sign, use "
        "likelihood='normal' or 'student_t'.",
    )
    if measurement.link.name == "logit" and not measurement.discrete:
        refuse(
            (y == low) | (y >= high),
            f"that a {name} likelihood cannot give, since it takes shares between 0 and 1",
            "Divide percentages by 100. For exact 0 and 1, give the nearest that could be told "
            "from them, as in censor_below=0.005 and censor_above=0.995.",
        )
    if measurement.discrete:
        amounts = "'tweedie'" if (y == 0).any() else "'gamma'"
        rates = "trials=" if trials is not None else "offset(log(effort))"
        refuse(
            y % 1 != 0,
            f"with a fraction, which a {name} likelihood cannot give",
            f"If these are rates, give the counts, and use {rates}. For amounts, use "
            f"likelihood={amounts}.",
        )
    refuse(
        y > high,
        "above the number of trials" if trials is not None else f"above {np.max(high):g}",
        "Give the trials with trials=, which is 1 by default. For counts without a ceiling, use "
        "likelihood='poisson' or 'negative_binomial'.",
    )
    refuse(
        (y == low) & ~measurement.replace(censor_below=-np.inf).atoms(y),
        f"of {np.min(low):g}, which a {name} likelihood cannot give",
        "For true zeros, use likelihood='tweedie' or 'hurdle_gamma'. If they lie below a detection "
        "limit, give that as censor_below=.",
    )


def check_values(measurement: Measurement, y: np.ndarray, refuse: Refuse) -> None:
    """Also refuse values that together say nothing."""
    check_each_value(measurement, y, refuse)
    low, high = measurement.support()
    if measurement.sides(y).all():
        raise DataError(
            f"All {len(y):,} values are censored, so none shows the field's scale. Check the "
            "limits. To map the chance of passing a limit, use likelihood='binomial' on 0 and 1."
        )
    for end, what in ((low, "zero"), (high, "equal to their trials")):
        if (y == end).all():
            raise DataError(
                f"All {len(y):,} values are {what}, so there is no variation for any likelihood "
                "to model. Is it the right column? Otherwise, widen the region or the period."
            )
