"""What belongs to each place alone: a drift, and an offset."""

from pmst import cov
from pmst.model._terms.base import Context, Term


class SiteTerm(Term):
    """The drift has the variance that the field's `nugget` gives up."""

    name = "site"

    def __init__(self, context: Context) -> None:
        p, variance = context.p, context.terms["field"].site_variance
        if variance is None:
            return
        drift = variance * cov.Cauchy(1, p.length("ls_site", "site"), p.add("power_site", 1.0))
        # With one time scale, a site's lasting bias and its drift would fight over it: two modes.
        offset = p.variance("offset_variance", 0.05, 1.25, (0.05 / p.site_discount, 1.2))
        self.cov = cov.Separable(cov.Nugget(p.scales.dimensions), drift + offset)
