"""Warnings that a fitted model does not suit its data."""

import numpy as np
import xarray as xr

from pmst._errors import DataWarning, FitWarning, warn
from pmst.data import in_turn, wild_values, with_values
from pmst.gp import Posterior, posterior_points
from pmst.likelihoods import Normal, telling
from pmst.model import Model
from pmst.results._predictor import Predictor

_MOST_SCREENED = 20_000
# A level is wrong by this factor and by this many standard errors. Skewed errors need so many.
_LEVEL_FACTOR, _LEVEL_ERRORS = 1.25, 5


def screen(model: Model, posterior: xr.Dataset) -> None:
    """Give whichever of the warnings apply."""
    for check in (_warn_of_no_noise, _warn_of_misfits, _warn_of_level):
        check(model, posterior)


def _warn_of_no_noise(model: Model, posterior: xr.Dataset) -> None:
    least = model.parameters.least_sigma
    if (
        "sigma" in posterior
        and "sigma" not in model.spec.priors
        and (posterior["sigma"].median(["chain", "draw"]) < 2 * least).any()
    ):
        warn(
            "These data show no noise, so sigma rests on its prior's floor of "
            f"{np.min(least):.2g}, and the variances are no estimates. Look for repeated rows or "
            "computed values, or fix sigma at the measurement error: priors={'sigma': ...}.",
            FitWarning,
        )


def _warn_of_misfits(model: Model, posterior: xr.Dataset) -> None:
    """Name values that look ordinary, but lie so far from their neighbours as to set sigma."""
    rows = model.observations
    # In more rows, a value that weighs this much has been named already.
    named = len(rows) > _MOST_SCREENED or any(wild_values(part).any() for part in rows.parts)
    if named or not any(one.kind is Normal for one in model.noise.responses):
        return
    field = Posterior.of(model.process, posterior_points(posterior, 1))
    normal = [one.kind is Normal for one in model.noise.responses]
    squares, plain = _misfits(field, np.repeat(normal, [len(part) for part in rows.parts]))
    usual = np.quantile(squares[plain], 0.9) if plain.any() else np.inf
    far = (squares > 0.15 * squares.sum()) & (squares > 25 * usual)
    if far.any():
        worst = np.flatnonzero(far)[np.argsort(-squares[far])]
        warn(
            f"column {rows.schema.response!r} has {len(worst)} value(s) so far from their "
            f"neighbours that they inflate every interval: {with_values(rows, worst)}. Check them, "
            "and set any mistakes to NaN, or use likelihood='student_t'.",
            DataWarning,
        )


def _misfits(field: Posterior, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared, standardised errors of the rows that are `normal`; and which have no limit."""
    (mean, variance), setting, y = field.cavities(0), field.setting(0), field.rows.y
    if not (of := setting.measurements):
        return (y - mean) ** 2 / (variance + setting.draw.noise * setting.terms.factors**2), normal
    # A value at a limit counts for as much as the field lies on its wrong side.
    _, slope, curvature = of.tilt(y, mean, variance)
    return normal * slope**2 / (curvature + 1e-300), normal & np.isinf(of.bends(y))


def _warn_of_level(model: Model, posterior: xr.Dataset) -> None:
    """Under a logarithm the mean rests on the upper tail, which may be all that is wrong."""
    if not any(one.transform.explosive for one in model.noise.responses):
        return
    predictor = Predictor(model, posterior, 1)
    means, variances = np.array(predictor.posterior.cavities(0))[:, None]
    for one, (part, own) in zip(predictor.each(), in_turn(model.observations), strict=True):
        if not one.transform.explosive:
            continue
        errors = one.observing(part, means[:, own], variances[:, own]).moments()[0] - part.values
        errors *= telling(one.response.kind, part.values)
        ratio = 1 + errors.sum() / part.values.sum()
        clear = abs(errors.sum()) > _LEVEL_ERRORS * np.linalg.norm(errors)
        if clear and not 1 / _LEVEL_FACTOR < ratio < _LEVEL_FACTOR:
            warn(
                f"When each row is left out, the predicted means of {part.schema.response!r} add "
                f"up to {ratio:.2f} times the observed values. So means, averages and totals are "
                f"likely too {'high' if ratio > 1 else 'low'}: the model's upper tail does not "
                "suit these data. Ratios between times or places suffer less. Try another "
                "likelihood or transform, and compare the bias in cross_validate('point').",
                FitWarning,
            )
