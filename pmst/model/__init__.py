"""From a table and the user's choices to a PyMC model: families, terms and their priors."""

from pmst.model._likelihood import (
    check_choices,
    check_response,
    likelihood_kind,
    on_own_scale,
    rough_measurement,
)
from pmst.model._model import Model, Prior
from pmst.model._parameters import check_prior, unknown
from pmst.model._presence import presence
from pmst.model._spec import Spec
from pmst.model._stored import DATA, MODEL, Groups, model_groups, portable, restore_model
from pmst.model._terms import OBSERVED, RandomEffect, Response, call_family
