"""`pmst.fit` and its result: prediction, validation, LOO and saving."""

from pmst.results._effect import covariates_of, is_category
from pmst.results._fit import Fit, model_of, one_part, predictor_of, variable_of
from pmst.results._fitting import compare, fit, load, plug_in
from pmst.results._predictor import Predictor
from pmst.results._scores import Validation, rows_of
from pmst.results._summary import scalars
