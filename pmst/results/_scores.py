"""Score predictions against the observations that they did not see."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst._parallel import each
from pmst.data import VARIABLE, Observations, by_index
from pmst.gp import Outcomes, Predictive
from pmst.results._means import caution
from pmst.trend import DATE_FIELDS

_ROWS = 4000
_CALENDAR = ("year", "quarter", "month", "dayofweek", "hour")


@dataclass(frozen=True, repr=False)
class Validation:
    """How well withheld observations were predicted, on the data's scale.

    Attributes
    ----------
    scores : pandas.Series
        ``rmse``, ``mae``, ``bias`` (prediction less observation), ``crps``, ``log_score`` (the
        negative log density, so lower is better) and ``coverage90`` (from 0 to 1). For several
        variables it is a DataFrame, with a row for each.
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

    scores: pd.Series | pd.DataFrame
    predictions: pd.DataFrame
    scheme: str
    refit: bool
    _rows: Observations | None = field(default=None, compare=False)

    def by(self, groups: Any) -> pd.DataFrame:
        """Return the scores of each group of rows, and their number as ``rows``.

        Parameters
        ----------
        groups : str or array_like
            ``"station"``; a part of the date, which is ``"year"``, ``"quarter"``, ``"month"``,
            ``"dayofweek"`` or ``"hour"``; a column that the fit uses; or a label for each row, such
            as ``data["region"]``. A Series is matched by index.

        Examples
        --------
        >>> fit.cross_validate("future", horizon=1).by("month")["coverage90"]
        """
        rows = rows_of(self)
        if isinstance(groups, str):
            keys = _named_groups(rows, groups)
        else:
            labels = labels_of(rows, groups, "label", "scored rows")
            keys = [pd.Series(labels, name=getattr(groups, "name", None))]
        if rows.marks and keys[0].name != VARIABLE:
            keys.insert(0, rows.table[VARIABLE])
        parts = self.predictions.groupby(list(map(pd.Index, keys)), observed=True, dropna=False)
        return parts.apply(_mean_scores).assign(rows=parts.size())

    def __repr__(self) -> str:
        how = "fitted without them" if self.refit else "reused from the fit to all rows"
        head = f"{len(self.predictions):,} rows, {self.scheme}; parameters {how}"
        table = self.scores.to_string(float_format="{:.4g}".format)
        return "\n".join([head, table, *filter(None, [self.scores.attrs.get("warning")])])


def labels_of(rows: Observations, given: Any, name: str, whose: str) -> Any:
    """Labels in the order of the rows. A Series is matched with each variable's own index."""
    parts = filter(len, rows.parts) if isinstance(given, pd.Series) else [rows]
    found = [by_index(given, part.table.index, f"{name}s", whose) for part in parts]
    labels = pd.concat(found) if found[1:] else found[0]
    if np.ndim(labels) != 1 or len(labels) != len(rows):
        raise DataError(
            f"Give one {name} for each of the {len(rows):,} {whose}, got shape "
            f"{np.shape(labels)}. A Series is matched by index, and may have more."
        )
    return labels


def rows_of(validation: Validation) -> Observations:
    """What was scored: for pmst's other layers, and no promise to users."""
    if not isinstance(validation, Validation) or validation._rows is None:
        raise TypeError("This takes scored predictions, such as fit.cross_validate(...).")
    return validation._rows


def _named_groups(rows: Observations, name: str) -> list[pd.Series]:
    schema, table = rows.schema, rows.table
    if name in table:
        return [table[name]]
    if name == "station" and schema.station_name in table:
        return [table[schema.station_name]]
    if name == "station":
        places = table[list(schema.space_names)].groupby(rows.station).transform("first")
        return [places[axis] for axis in places]
    if name in _CALENDAR and schema.clock.dates:
        return [getattr(table[schema.time_name].dt, DATE_FIELDS[name]).rename(name)]
    known = dict.fromkeys(["station", *_CALENDAR * schema.clock.dates, *table])
    raise DataError(
        f"Cannot group by {name!r}. Choose from {', '.join(known)}, or pass the column itself, "
        f"as in by(data[{name!r}])."
    )


def score_rows(
    rows: Observations, prediction: Predictive | Outcomes, explosive: bool = False
) -> pd.DataFrame:
    """One row of results for each observation. If the field is `explosive`, a mean may mislead."""
    # A lump of probability on one value, spread evenly, keeps the PIT uniform.
    share = np.random.default_rng(0).random(len(rows))
    size = _ROWS // (8 if isinstance(prediction, Outcomes) else 1)

    def part(start: int) -> pd.DataFrame:
        some = slice(start, start + size)
        mixture, values, y = prediction.take(some), rows.values[some], rows.y[some]
        # A quantile at a limit has been through the transform and back.
        lower, upper = (
            np.where(np.isclose(end, values, 1e-14, 0), values, end)
            for end in map(mixture.quantile, (0.05, 0.95))
        )
        mean, sd = mixture.moments()
        columns = {
            "observed": values,
            "mean": mean,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "pit": mixture.pit(y, share[some]),
            "crps": mixture.crps(y),
            "log_score": -mixture.log_density(y) - rows.log_jacobian[some],
        }
        if explosive:
            columns |= {"median": mixture.quantile(0.5), "misleads": mixture.mean_misleads()}
        return pd.DataFrame(columns)

    return pd.concat(each(part, range(0, len(rows), size)), ignore_index=True)


def _mean_scores(scored: pd.DataFrame) -> pd.Series:
    error = scored["mean"] - scored["observed"]
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": error.abs().mean(),
        "bias": error.mean(),
        "crps": scored["crps"].mean(),
        "log_score": scored["log_score"].mean(),
        "coverage90": scored["observed"].between(scored["lower"], scored["upper"]).mean(),
    }
    return pd.Series(scores)


def collect(rows: Observations, scored: pd.DataFrame, scheme: str, refit: bool) -> Validation:
    """Label the rows' results, and average them. A row that says nothing of the field has none."""
    if not (kept := scored["observed"].notna().to_numpy()).all():
        rows, scored = rows.take(kept), scored[kept]
    cure = "judge by crps, log_score or the column 'median', and not by rmse, mae or bias"
    attrs = caution(np.asarray(scored.get("misleads", ()), float), "rows", cure)
    scored = scored.drop(columns=["misleads", *["median"] * (not attrs)], errors="ignore")
    places = rows.frame().rename(columns=lambda name: f"{name}_" if name in scored else name)
    predictions = places.assign(**{name: scored[name].to_numpy() for name in scored})
    scores = _mean_scores(scored)
    if rows.marks:
        scores = scored.groupby(pd.Index(rows.table[VARIABLE]), sort=False).apply(_mean_scores)
    scores.attrs = attrs
    return Validation(scores, predictions, scheme, refit, rows)
