"""A pattern in space that lasts through all time."""

from pytensor.graph.basic import Variable

from pmst import cov
from pmst.model._parameters import is_zero
from pmst.model._terms.base import Context, Term

_VARIANCE = "lasting_variance"


class LastingTerm(Term):
    """Without it, the sites' offsets or the kernel in time must imitate one: two modes."""

    name = "lasting"

    def __init__(self, context: Context) -> None:
        p, field = context.p, context.terms["field"]
        if not p.scales.sites_repeat and not callable(context.spec.family):
            p.refuse_without_sites(_VARIANCE, "lasting field")
        if not p.scales.sites_repeat or field.correlation is None:
            return
        # Whoever fixes the variance, or rules out what lasts at a site, has said what the field is.
        if is_zero(p.priors.get("offset_variance", 0)) or not isinstance(field.variance, Variable):
            variance = p.add(_VARIANCE, 0.0, bounds=cov.NON_NEGATIVE)
        else:
            variance = p.variance(_VARIANCE, 0.5, light=(0.15, 1.2))
        if not is_zero(variance):
            self.cov = variance * cov.Frozen(field.correlation)
