"""From a table and the user's choices to a PyMC model: families, terms and their priors."""

from pmst.model._effects import Coefficient
from pmst.model._likelihood import check_choices, check_response, on_own_scale, rough_measurement
from pmst.model._model import OBSERVED, Inherited, Model, Prior, Spec, call_family
from pmst.model._parameters import check_prior, unknown
from pmst.model._season import read_periods
from pmst.model._stored import DATA, MODEL, Groups, model_groups, portable, restore_model
