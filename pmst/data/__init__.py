"""From tables to arrays: places, times, checks, transforms and targets. Internal to pmst."""

from pmst.data._arrays import by_index, finite, numbered, points, singular, too_alike
from pmst.data._cf import map_attrs, place_attrs, result_attrs, station_keys, time_variable
from pmst.data._covariates import kind_of, read_covariate, require
from pmst.data._grid import grid
from pmst.data._observations import Observations
from pmst.data._outliers import warn_of_wild_values, wild_values, with_values
from pmst.data._polygons import shapes_in
from pmst.data._read import read_observations
from pmst.data._read_regions import read_regions
from pmst.data._recording import NO_LIMITS, Recording
from pmst.data._regions import Portion, Regions
from pmst.data._repeats import warn_of_repeats
from pmst.data._schema import Schema, places_only
from pmst.data._several import VARIABLE, Several, embed, in_turn, read_variables
from pmst.data._source import crs_of, select
from pmst.data._storage import restore, store
from pmst.data._targets import Block, Targets, read_targets
from pmst.data._transforms import Log, Logit, Transform
