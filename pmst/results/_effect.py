"""What one covariate adds to the trend."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data import VARIABLE, Block, Schema, read_covariate, require, time_variable
from pmst.gp import Request
from pmst.model import unknown
from pmst.results._coefficient import of_coefficients
from pmst.results._predictor import Predictor
from pmst.trend import columns_in, unquote

# The values along a curve, and the fitted rows over which its mean is taken.
_POINTS, _AVERAGED = 100, 400


def _terms(schema: Schema) -> list[list[str]]:
    """The columns that each term reads, but for offsets and for fields in space."""
    offsets = set(np.array(schema.trend.names)[schema.trend.offsets])
    codes = [[c for c, _ in term if unquote(c) not in offsets] for term in schema.trend.products]
    codes += [[*one.x.factors, *one.by.factors] for one in schema.smooths]
    codes += [one.groups for one in (schema.varying.terms if schema.varying else ())]
    return [list(dict.fromkeys(n for code in term for n in columns_in(code))) for term in codes]


def covariates_of(schema: Schema) -> list[str]:
    """The columns that have an effect. A formula without any is refused."""
    if not (names := list(dict.fromkeys(name for term in _terms(schema) for name in term))):
        raise DataError(f"The formula {schema.formula!r} has no covariate, and so no effect.")
    return names


def is_category(schema: Schema, name: str) -> bool:
    """Whether the formula knows a column only at the values that it was fitted to."""
    designs = schema.trend, *(one.by for one in schema.smooths)
    codes = [code for one in designs for code, state in one.factors.items() if "levels" in state]
    codes += [
        code for one in (schema.varying.terms if schema.varying else ()) for code in one.groups
    ]
    named = any(columns_in(code).get(name) for code in codes)
    return named or schema.covariates.get(name) in ("category", "boolean")


def effects(predictor: Predictor, column: str, values: Any, request: Request) -> xr.Dataset:
    """For each variable, and each part of a hurdle."""
    found = [_effect(one, column, values, request) for one in predictor.each()]
    for v, gate in predictor.gates.items():
        both = _effect(gate, column, values, request), found[v]
        found[v] = xr.concat(both, pd.Index(["presence", "amount"], name="part", dtype=object))
    if len(found) == 1:
        return found[0]
    names = [part.schema.response for part in predictor.model.observations.parts]
    return xr.concat(found, pd.Index(names, name=VARIABLE, dtype=object), join="outer")


def _effect(predictor: Predictor, column: str, values: Any, request: Request) -> xr.Dataset:
    """Less its mean over the fitted rows. Categories that it interacts with become dimensions."""
    schema, fitted = predictor.rows.schema, predictor.rows.table
    if column not in (known := covariates_of(schema)):
        raise unknown("covariate", column, known)
    every = predictor.model.observations.table if not is_category(schema, column) else fitted
    beside = dict.fromkeys(name for term in _terms(schema) if column in term for name in term)
    axes = {column: _values(schema, every[column], values)} | {
        name: _values(schema, fitted[name], None)
        for name in beside
        if name != column and is_category(schema, name)
    }
    ranks = (np.arange(_AVERAGED) + 0.5) / _AVERAGED * len(fitted)
    usual = fitted[column].sort_values().iloc[ranks.astype(int)]
    both, shape = pd.concat([axes[column], usual]), [len(one) for one in axes.values()]
    query = predictor.query(_block(schema, fitted, axes | {column: both}))
    spatial = [one.in_space for one in predictor.model.effects]

    def centred(array: np.ndarray) -> np.ndarray:
        own, mean = np.split(array.reshape(len(both), -1, *array.shape[1:]), shape[:1])
        return (own - mean.mean(axis=0)).reshape(-1, *array.shape[1:])

    def columns(i: int) -> tuple[np.ndarray, Any]:
        each = zip(query.effects(i), spatial, strict=True)
        random = (one.slopes @ one.weights * (not left_out) for one, left_out in each)
        return centred(np.hstack([query.design, *random])), 0.0

    found = request.stack(of_coefficients(predictor, centred(query.mean[0]), columns))
    result = request.dataset(request.name(found), dict(zip(axes, shape, strict=True)))
    return result.assign_coords({name: _labels(schema, one) for name, one in axes.items()})


def _values(schema: Schema, fitted: pd.Series, given: Any) -> pd.Series:
    if given is not None:
        column = pd.Series(given if np.ndim(given) else [given], name=fitted.name)
        if fitted.name == schema.time_name:
            return require(schema.clock.clean(column))
        return require(read_covariate(column, schema.covariates.get(str(fitted.name), "number")))
    distinct = fitted.drop_duplicates().sort_values()
    if is_category(schema, str(fitted.name)):
        return distinct
    # Dates stay on the clock, and need enough of them to show a season in a long record.
    if fitted.dtype.kind not in "iuf":
        return distinct.iloc[:: 1 + len(distinct) // (20 * _POINTS)]
    return pd.Series(np.linspace(fitted.min(), fitted.max(), _POINTS), name=fitted.name)


def _block(schema: Schema, fitted: pd.DataFrame, axes: dict[str, pd.Series]) -> Block:
    """Every combination along the `axes`, with each other column at a usual value."""
    cells = np.array(list(product(*(range(len(one)) for one in axes.values()))))
    table = {name: one.array.take(cells[:, j]) for j, (name, one) in enumerate(axes.items())}
    for name in (name for name in schema.inputs if name not in axes):
        middle = fitted[name].sort_values().iloc[[len(fitted) // 2]]
        usual = fitted[name].mode() if is_category(schema, name) else middle
        table[name] = usual.array.take(np.zeros(len(cells), int))
    block = Block.of(schema, pd.DataFrame(table), np.ones(len(cells), bool))
    return replace(block, recorded={})


def _labels(schema: Schema, values: pd.Series) -> Any:
    if values.name == schema.time_name:
        return time_variable(schema.clock, values, str(values.name))
    return np.asarray(values)
