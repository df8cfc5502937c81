"""Score predictions against the observations that they did not see."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmst._parallel import each
from pmst.data import Observations
from pmst.gp import Predictive, measured
from pmst.likelihoods import Measurement
from pmst.results._means import caution

_ROWS = 4000


@dataclass(frozen=True, repr=False)
class Validation:
    """How well withheld observations were predicted, on the data's scale.

    Attributes
    ----------
    scores : pandas.Series
        ``rmse``, ``mae``, ``bias`` (prediction less observation), ``crps``, ``log_score`` (the
        negative log density, so lower is better) and ``coverage90`` (from 0 to 1).
    predictions : pandas.DataFrame
        For each scored row, under the table's own index: its place and time, ``observed``,
        ``mean``, ``sd``, the 90% interval ``lower`` to ``upper``, ``pit``, ``crps`` and
        ``log_score``. Where the observed value has a probability of its own, as a count or a
        censored value has, the PIT is drawn evenly from within that jump, ``log_score`` is minus
        its logarithm, and intervals cover more than their level.
        Where a mean under a logarithm misleads, there is a warning, and the ``median`` too.
    scheme : str
        What was withheld.
    refit : bool
        True if the parameters were inferred without the scored rows, and False if the posterior
        from all rows was reused.
    """

    scores: pd.Series
    predictions: pd.DataFrame
    scheme: str
    refit: bool

    def __repr__(self) -> str:
        how = "fitted without them" if self.refit else "reused from the fit to all rows"
        head = f"{len(self.predictions):,} rows, {self.scheme}; parameters {how}"
        table = self.scores.to_string(float_format="{:.4g}".format)
        return "\n".join([head, table, *filter(None, [self.scores.attrs.get("warning")])])


def score_rows(
    rows: Observations, field: Predictive, measurement: Measurement | None
) -> pd.DataFrame:
    """One row of results for each observation. Without a `measurement`, `field` has the noise."""
    # A lump of probability on one value, spread evenly, keeps the PIT uniform.
    share, size = np.random.default_rng(0).random(len(rows)), _ROWS // (8 if measurement else 1)

    def part(start: int) -> pd.DataFrame:
        some = slice(start, start + size)
        mixture = measured(
            Predictive(field.means[:, some], field.variances[:, some], field.transform),
            measurement and measurement.take(some),
        )
        # A quantile at a limit has been through the transform and back.
        lower, upper = (
            np.where(np.isclose(end, rows.values[some], 1e-14, 0), rows.values[some], end)
            for end in map(mixture.quantile, (0.05, 0.95))
        )
        mean, sd = mixture.moments()
        columns = {
            "observed": rows.values[some],
            "mean": mean,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "pit": mixture.pit(rows.y[some], share[some]),
            "crps": mixture.crps(rows.y[some]),
            "log_score": -mixture.log_density(rows.y[some]) - rows.log_jacobian[some],
        }
        if field.transform.explosive:
            columns |= {"median": mixture.quantile(0.5), "misleads": mixture.mean_misleads()}
        return pd.DataFrame(columns)

    return pd.concat(each(part, range(0, len(rows), size)), ignore_index=True)


def collect(rows: Observations, scored: pd.DataFrame, scheme: str, refit: bool) -> Validation:
    """Label the rows' results, and average them."""
    error = scored["mean"] - scored["observed"]
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": error.abs().mean(),
        "bias": error.mean(),
        "crps": scored["crps"].mean(),
        "log_score": scored["log_score"].mean(),
        "coverage90": scored["observed"].between(scored["lower"], scored["upper"]).mean(),
    }
    cure = "So do rmse, mae and bias: judge by crps and log_score, or by the column 'median'."
    attrs = caution(scored.pop("misleads").to_numpy(), "rows", cure) if "misleads" in scored else {}
    scored = scored if attrs else scored.drop(columns="median", errors="ignore")
    places = rows.frame().rename(columns=lambda name: f"{name}_" if name in scored else name)
    predictions = places.assign(**{name: scored[name].to_numpy() for name in scored})
    series = pd.Series(scores)
    series.attrs = attrs
    return Validation(series, predictions, scheme, refit)
