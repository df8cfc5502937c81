"""Gaussian processes on pmst's engines, for your own PyMC model."""

from pmst.gp._distribution import LogDensity, covariance_table, observe
from pmst.gp._draws import Point, posterior_points
from pmst.gp._expected import Expectation, Squares, expectations, expected
from pmst.gp._explorer import Explorer
from pmst.gp._gaussian import Predictive
from pmst.gp._groups import data_groups, for_power_scaling, labelled, not_to_be_summed, store_by_row
from pmst.gp._joint import Joint, JointPosterior, Task, tasks
from pmst.gp._kernel import NumericKernel, kernel_function, kernel_inputs
from pmst.gp._ladder import Bands, Ladder
from pmst.gp._marginal import Marginal
from pmst.gp._noise import likelihood_bands, usual_noise
from pmst.gp._observed import STALLED
from pmst.gp._outcomes import Outcomes, measured, observed
from pmst.gp._posterior import Normals, Posterior
from pmst.gp._process import Process
from pmst.gp._query import Effect, Query
from pmst.gp._request import Request
from pmst.gp._row_terms import RowTerms
from pmst.gp._siting import best_stations
from pmst.gp._variables import at_points, function_of, initial_values, prior_width
from pmst.gp._withheld import Forecast, left_out, log_likelihood, replicates

# The public names. The others above are for pmst's own layers.
__all__ = ["Marginal"]
