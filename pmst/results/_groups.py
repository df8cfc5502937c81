"""The groups that ArviZ's diagnostics read, on the data's scale."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pmst._compat import groups_of, set_group
from pmst._errors import DataError
from pmst.data import in_turn
from pmst.gp import (
    Posterior,
    for_power_scaling,
    labelled,
    log_likelihood,
    posterior_points,
    replicates,
    store_by_row,
)
from pmst.model import OBSERVED, Model
from pmst.results._parts import own_groups


def add_log_likelihood(model: Model, idata: Any, progressbar: bool) -> None:
    """Store each row's log density given the others."""
    terms = log_likelihood(_every_draw(model, idata), progressbar)
    terms += model.log_jacobian
    for own, gate in _gates(model, idata):
        terms[:, own] += log_likelihood(gate, progressbar)
    store_by_row(idata, "log_likelihood", model.pymc, OBSERVED, terms)


def with_joint_log_likelihood(model: Model, idata: Any) -> Any:
    """A copy of `idata` that has the likelihood which the draws came from."""
    joint = _every_draw(model, idata).joint_log_likelihood() + model.log_jacobian.sum()
    if model.gates:
        raise DataError("Power scaling takes one model at a time. Call this on each of fit.parts.")
    groups = groups_of(idata)
    if "correction" in groups.get("sample_stats", ()):
        made = groups["sample_stats"]["correction"].reindex_like(groups["posterior"])
        joint += made.transpose("chain", "draw").to_numpy().ravel()
    return for_power_scaling(idata, model.pymc, OBSERVED, joint)


def add_replicates(model: Model, idata: Any, rng: np.random.Generator, progressbar: bool) -> None:
    """Store new values for the rows, and the observed ones on the same scale."""
    rows = model.observations
    values = replicates(_every_draw(model, idata), rng, progressbar)
    for part, own in in_turn(rows):
        values[:, own] = part.schema.transform.inverse(values[:, own])
    for own, gate in _gates(model, idata):
        values[:, own] *= replicates(gate, rng, progressbar)
    store_by_row(idata, "posterior_predictive", model.pymc, OBSERVED, values)
    set_group(idata, "observed_data", labelled(model.pymc, {OBSERVED: rows.values}))


def _every_draw(model: Model, idata: Any) -> Posterior:
    return Posterior.of(model.process, posterior_points(groups_of(idata)["posterior"]))


def _gates(model: Model, idata: Any) -> Iterator[tuple[slice, Posterior]]:
    """Each hurdle's rows, and the posterior of their presence."""
    for v, (_, own) in enumerate(in_turn(model.observations)):
        if v in model.gates:
            yield own, _every_draw(model.gates[v], own_groups(model, idata, v))
