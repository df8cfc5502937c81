"""Several variables: a linear model of coregionalisation (Myers 1982; Goulard and Voltz 1992)."""

from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError
from pmst.model._parameters import CORRELATION, Parameters
from pmst.model._terms import Response, Term


def coregionalise(term: Term, p: Parameters, responses: list[Response]) -> Any:
    """The matrix by which a term's kernel links the variables, each in its own unit.

    The kernel itself is the first variable's. This sets the term's `weights`.
    """
    if not cov.is_stationary(term.cov):
        raise DataError(
            "Several variables need a family that is known to be stationary. For a changing sd "
            "use scale=, or write the model with pmst.gp.Marginal and pm.gp.cov.Coregion."
        )
    names = [one.rows.schema.response for one in responses]
    prefix = "" if term.name == "field" else f"{term.name}_"
    usual = np.sqrt([one.variance / p.each[0].variance for one in p.each[1:]])
    labels = "other_variable", names[1:]
    ratio = p.positive(f"{prefix}sd_ratio", usual, 0.75, size=len(usual), labels=labels)
    ratios = pt.concatenate([np.ones(1), cov.tensor(ratio)])
    term.weights = [ratios[v] ** 2 for v in range(len(names))]
    sds = ratios / pt.stack([cov.tensor(one.unit) for one in responses])
    return sds[:, None] * _correlation(prefix, p, names) * sds[None]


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
    own: dict[str, Any] = {"labels": labels, "bounds": CORRELATION}
    partial = p.add(name, lambda: pm.Uniform.dist(-1.0, 1.0), len(pairs), **own)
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
