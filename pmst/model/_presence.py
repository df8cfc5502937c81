"""A hurdle's first part: a binomial model of the same rows, for whether there is any amount."""

from dataclasses import replace

from pmst.data import Observations, Recording, storable
from pmst.likelihoods import Hurdle
from pmst.model._spec import Spec


def prefixes(rows: Observations, spec: Spec) -> dict[int, str]:
    """For each variable that has a hurdle: what comes before the names of that part."""
    return {
        v: storable(part.label("presence_", rows.parts))
        for v, part in enumerate(rows.parts)
        if issubclass(spec.kind(part), Hurdle)
    }


def presence(part: Observations) -> Observations:
    """One variable's rows, with 1 for any amount."""
    name, values = part.schema.response, 1.0 * (part.values > 0)
    schema = replace(part.schema, units=None, recording=Recording.of(True))
    table = part.table.assign(**{name: values})
    return replace(part, table=table, values=values, y=values, schema=schema)


def split(rows: Observations, spec: Spec) -> tuple[Spec, dict[int, Spec]]:
    """The choices for the amounts, and for each presence. Effort scales the amounts alone."""
    named, each = prefixes(rows, spec), {}
    for v, prefix in named.items():
        own = {n.removeprefix(prefix): p for n, p in spec.priors.items() if n.startswith(prefix)}
        likelihoods = {rows.parts[v].schema.response: "binomial"}
        each[v] = replace(spec, priors=own, likelihoods=likelihoods, offsets=0.0)
    rest = {n: p for n, p in spec.priors.items() if not n.startswith(tuple(named.values()))}
    return replace(spec, priors=rest), each
