"""The terms of the model, one a file."""

from pmst.model._terms.base import Context, RandomEffect, Term
from pmst.model._terms.field import OBSERVED, FieldTerm, call_family
from pmst.model._terms.lasting import LastingTerm
from pmst.model._terms.noise import NoiseTerm, Response
from pmst.model._terms.scale import ScaleTerm
from pmst.model._terms.season import SeasonTerm
from pmst.model._terms.site import SiteTerm
from pmst.model._terms.smooth import SmoothTerms, broad_columns
from pmst.model._terms.trend import TrendTerm
from pmst.model._terms.varying import VaryingTerms

#: In the order in which they add their parameters. Each may use those before it.
TERMS: list[type[Term]] = [
    TrendTerm,
    FieldTerm,
    SiteTerm,
    LastingTerm,
    SeasonTerm,
    ScaleTerm,
    VaryingTerms,
    SmoothTerms,
    NoiseTerm,
]
