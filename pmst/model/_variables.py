"""Several variables: a linear model of coregionalisation (Myers 1982; Goulard and Voltz 1992)."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError, ValidityError
from pmst.data import VARIABLE
from pmst.model._parameters import Parameters
from pmst.model._scales import Scales

# With more variables, a matrix for each term would pass the parameters that a surrogate can learn.
_OWN_CORRELATIONS = 3


def coregionalise(
    terms: Mapping[str, Any], p: Parameters, names: list[str], scales: Sequence[Scales]
) -> tuple[Any, Any]:
    """The covariance of the variables, each over its noise's sd; and those sds.

    The `terms` are the first variable's, by their parameters' prefix. So divided, all rows have the
    same noise, which the panel engines need.
    """
    sigma = p.sigma(scales, (VARIABLE, names))
    if not isinstance(sigma, Variable) and (sigma <= 0).any():
        raise ValidityError(
            f"With several variables each sigma must be above 0, got {sigma}. Give a small one."
        )
    usual = np.sqrt([one.variance / scales[0].variance for one in scales[1:]])
    weighted, correlation = [], None
    for prefix, term in terms.items():
        labels = "other_variable", names[1:]
        ratio = p.positive(f"{prefix}sd_ratio", usual, 0.75, size=len(usual), labels=labels)
        if not isinstance(ratio, Variable) and (ratio < 0).any():
            raise ValidityError(f"{prefix}sd_ratio must be at least 0, got {ratio}.")
        if correlation is None or len(names) <= _OWN_CORRELATIONS:
            correlation = _correlation(prefix, p, names)
        sds = pt.concatenate([np.ones(1), cov.tensor(ratio)]) / sigma
        weighted.append((sds[:, None] * correlation * sds[None], term))
    return cov.Coregionalised(weighted, p.scales.dimensions + 1), cov.tensor(sigma)


def _correlation(prefix: str, p: Parameters, names: list[str]) -> Any:
    """From each pair's correlation given the variables before them, which may all range freely."""
    pairs = list(combinations(range(len(names)), 2))
    labels = "pair", [f"{names[a]}, {names[b]}" for a, b in pairs]
    name, whole = f"{prefix}{'partial_' * (len(pairs) > 1)}correlation", f"{prefix}correlation"
    if whole != name and whole in p.given:
        raise DataError(
            f"Among three or more variables, correlations cannot be set one by one. Use {name!r}: "
            "each pair's correlation given the variables before them in the formula."
        )
    partial = p.add(name, lambda: pm.Uniform.dist(-1.0, 1.0), len(pairs), labels=labels)
    if not isinstance(partial, Variable) and (abs(partial) > 1).any():
        raise ValidityError(f"{name} must lie between -1 and 1, got {partial}.")
    values, rows = cov.tensor(partial), []
    for b in range(len(names)):
        row, left = [], cov.tensor(1.0)
        for a in range(b):
            row.append(left * (share := values[pairs.index((a, b))]))
            left = left * pt.sqrt(1 - share**2)
        rows.append(pt.stack([*row, left, *[cov.tensor(0.0)] * (len(names) - b - 1)]))
    root = pt.stack(rows)
    matrix = (root[:, None] * root[None]).sum(axis=2)
    if whole != name and isinstance(partial, Variable):
        pm.Deterministic(whole, matrix[tuple(np.transpose(pairs))], dims=labels[0])
    return matrix
