"""The likelihood of `pmst.fit`: its name, and the checks of the response."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from pmst._errors import DataError, DataWarning, warn
from pmst.data import NO_LIMITS, Block, Observations, Transform, warn_of_wild_values
from pmst.likelihoods import (
    LIKELIHOODS,
    Binomial,
    Hurdle,
    Likelihood,
    Measurement,
    Normal,
    StudentT,
    Tweedie,
    carried,
    check_values,
    link_of,
    telling,
)
from pmst.model._parameters import unknown

# Zeros are a heap if they are this share of the rows, and so many times as common as any other.
_HEAP, _TOWERING = 0.1, 3
# Limits may hide a spread of so many times that of the recorded values.
_MOST_HIDDEN = 50
# Over the number of values within the limits, this is about the variance of the log of that spread.
_DOUBT = 10.0
_OTHER_NAMES = {"gaussian": "normal", "bernoulli": "binomial", "t": "student_t"}
_OTHER_NAMES |= {"delta_gamma": "hurdle_gamma", "zip": "zero_inflated_poisson"}
_OTHER_NAMES |= dict.fromkeys(["nb", "negbin", "nbinom2"], "negative_binomial")


def likelihood_kind(given: Any) -> type[Likelihood]:
    """The class that ``likelihood=`` names."""
    if isinstance(given, type) and issubclass(given, Likelihood):
        return given
    if isinstance(given, Likelihood):
        raise DataError(
            f"likelihood= takes a name or a class, such as {type(given).__name__} without "
            "brackets. Give its parameters with priors=, trials=, censor_below= and censor_above=."
        )
    if not isinstance(given, str) or given not in LIKELIHOODS:
        raise unknown("likelihood", given, LIKELIHOODS, _OTHER_NAMES.get(str(given).lower()))
    return LIKELIHOODS[given]


def check_choices(kind: type[Likelihood], transform: Any, noise: Any, trials: Any) -> None:
    """Refuse arguments that have no meaning under this likelihood."""
    name, link = kind.__name__, link_of(kind).name
    if transform is not None and link:
        raise DataError(f"A {name} likelihood has its own {link} link. Leave transform= out.")
    if noise is not None and "sigma" not in kind.bounds:
        raise DataError(
            f"noise= adds to sigma, which a {name} likelihood does not have. Leave it out. For "
            "unequal effort, put offset(log(effort)) in the formula."
        )
    if trials is not None and not issubclass(kind, Binomial):
        raise DataError(
            "trials= belongs to likelihood='binomial'. For counts with unequal effort, put "
            "offset(log(effort)) in the formula."
        )


def is_latent(kind: type[Likelihood], rows: Observations) -> bool:
    """Whether the field cannot be integrated out exactly."""
    return kind is not Normal or bool(rows.schema.recording and rows.schema.recording.censors)


def on_own_scale(rows: Observations | Block, transform: Transform) -> dict[str, np.ndarray]:
    """Trials and limits as the likelihood takes them. A value at a limit stays exactly at it."""
    recorded = rows.recorded
    own = {n: v if n == "trials" else transform.threshold(v) for n, v in recorded.items()}
    if isinstance(rows, Observations):
        for name in set(own) - {"trials"}:
            own[name] = np.where(rows.values == recorded[name], rows.y, own[name])
    return own


def with_known_errors(rows: Observations, fitted: Observations) -> tuple[np.ndarray, Any, Any]:
    """The values that the model takes, their known errors' variance, and their log Jacobian."""
    schema = rows.schema
    if rows.noise is None or not schema.transform.name:
        return rows.y, 0.0 if rows.noise is None else rows.noise**2, rows.log_jacobian
    both = (np.array([one.values, one.table[schema.noise_name]], float) for one in (rows, fitted))
    y, variances, log_jacobian = carried(schema.transform, *both)
    # A value stays on its side of any limit.
    limits, censored = NO_LIMITS | on_own_scale(rows, schema.transform), schema.censored(rows.table)
    inside = (np.nextafter(limits[name], -end) for name, end in NO_LIMITS.items())
    return np.where(censored, rows.y, y.clip(*inside)), variances, log_jacobian * ~censored


def rough_measurement(kind: type[Likelihood], rows: Observations) -> Measurement:
    """For questions that hardly depend on the parameters, with some from within their bounds."""
    values: dict[str, Any] = {}
    for name, interval in kind.bounds.items():
        low, high = np.clip([interval.lower, interval.upper], -1e300, 1e300)
        values[name] = np.clip(1.0, low + min(1, (high - low) / 2), high - min(1, (high - low) / 2))
    if issubclass(kind, Tweedie):
        values["dispersion"] = np.sqrt(abs(rows.y.mean()))
    return Measurement(kind, values | on_own_scale(rows, rows.schema.transform))


def on_field_scale(kind: type[Likelihood], rows: Observations) -> Observations:
    """The rows with a rough guess at the field for `y`, to scale the default priors by."""
    return replace(rows, y=_guess(kind, rows)[0])


def hidden_variance(kind: type[Likelihood], rows: Observations) -> float:
    """What that guess hides of the field's variance, since some values only bound it."""
    return _guess(kind, rows)[1]


def doubt_of(kind: type[Likelihood], rows: Observations) -> float:
    """How far the logarithm of that variance may be off, if few values lie within the limits."""
    hidden = int(np.count_nonzero(rough_measurement(kind, rows).sides(rows.y)))
    return min(hidden / len(rows) * np.sqrt(_DOUBT / max(len(rows) - hidden, 1)), 1.0)


def _guess(kind: type[Likelihood], rows: Observations) -> tuple[np.ndarray, float]:
    measurement, y = rough_measurement(kind, rows), rows.y
    sides = measurement.sides(y)
    if not (told := telling(kind, y)).all():
        guess = link_of(kind).forward(np.where(told, y, 1.0))
        known = (guess - rows.offset)[told]
        return np.where(told, guess, known.mean() + rows.offset), float(known.var())
    if link_of(kind).name:
        (low, high), spread = measurement.support(), 1.0
        if link_of(kind).explosive and y.any():
            # A log-normal's variance, from its moments.
            effort = np.exp(rows.offset - rows.offset.max())
            second = y @ (y - measurement.discrete) / (effort @ effort)
            spread = max(np.log(max(second / (y.sum() / effort.sum()) ** 2, 1)), 1.0)
        return measurement.peak(y)[0], spread * np.mean((y == low) | (y == high) | (sides != 0))
    if issubclass(kind, StudentT):
        low, middle, high = np.quantile(y, [0.05, 0.5, 0.95])
        # The outliers that this likelihood is for must not set the priors.
        reach = 1.5 * (high - low) or np.inf
        y = y.clip(middle - reach, middle + reach)
    if not (sides.any() and np.ptp(y - rows.offset)):
        return y, 0.0
    guess, variance = _past_limits(y - rows.offset, sides)
    return np.where(sides, guess + rows.offset, y), variance


def _past_limits(y: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, float]:
    """Under the normal distribution that suits all values: each one's mean; and their variance."""
    z = (y - y.mean()) / y.std()
    ends = np.where(sides < 0, z, -np.inf), np.where(sides > 0, z, np.inf)
    exact, ones = (
        Measurement(Normal, {"sigma": 0.0} | dict(zip(NO_LIMITS, ends, strict=True))),
        np.ones(len(z)),
    )

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        log, slope, curvature = exact.tilt(z, point[0] * ones, (v := np.exp(point[1])) * ones)
        return -log.mean(), -np.array([slope.mean(), v * (slope**2 - curvature).mean() / 2])

    # With next to no value between the limits, the variance would have no bound.
    bounds = (None, None), (0, 2 * np.log(_MOST_HIDDEN))
    centre, log = optimize.minimize(loss, [0, 0], jac=True, bounds=bounds, tol=1e-12).x
    _, slope, curvature = exact.tilt(z, centre * ones, (variance := np.exp(log)) * ones)
    guess = y.mean() + y.std() * (centre + variance * slope)
    return guess, y.var() * variance * np.mean(1 - variance * curvature)


def check_response(kind: type[Likelihood], rows: Observations) -> None:
    """Refuse impossible values, and warn of those that suit another likelihood."""
    if not is_latent(kind, rows):
        _warn_of_heaps(rows)
    else:
        check_values(rough_measurement(kind, rows), rows.y, rows.refuse)
    if issubclass(kind, Hurdle) and (rows.y.all() or len(np.unique(rows.y)) < 4):
        raise DataError(
            f"A hurdle needs both zeros and several amounts, and column {rows.schema.response!r} "
            f"has {np.sum(rows.y == 0):,} zeros in {len(rows):,} rows. Use likelihood="
            + ("'gamma'." if rows.y.all() else "'binomial' on 0 and 1.")
        )
    if link_of(kind).explosive:
        # Among many zeros, any count would look wild.
        if (rows.y > 0).sum() >= 20:
            warn_of_wild_values(on_field_scale(kind, rows.take(rows.y > 0)), "")
    elif kind is Normal:
        warn_of_wild_values(rows)


def _warn_of_heaps(rows: Observations) -> None:
    values, counts = np.unique(rows.values, return_counts=True)
    if set(values) == {0, 1}:
        fault, cure = "holds only 0 and 1", "likelihood='binomial'"
    elif values[0] != 0 or counts[0] < max(5, _HEAP * len(rows)):
        return
    elif not (values % 1).any():
        fault = f"holds whole numbers, and {counts[0] / len(rows):.0%} of them are 0"
        cure = "likelihood='negative_binomial' or 'poisson' for counts, or censor_below=0"
    elif counts[0] > _TOWERING * np.median(counts[1:]):
        fault = f"is exactly 0 in {counts[0] / len(rows):.0%} of its rows"
        cure = "transform='sqrt' with censor_below=0, as for rain, or likelihood='tweedie'"
    else:
        return
    warn(
        f"column {rows.schema.response!r} {fault}, which no Gaussian can give under any "
        f"transform. Intervals and chances of exceedance will be wrong. Use {cure}.",
        DataWarning,
    )
