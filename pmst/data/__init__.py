"""From tables to arrays: places, times, checks, transforms and targets. Internal to pmst."""

from pmst.data._canvas import Canvas, read_canvas
from pmst.data._checks.outliers import warn_of_wild_values, wild_values, with_values
from pmst.data._checks.repeats import warn_of_repeats
from pmst.data._extension import Extension, extend
from pmst.data._observations import Observations
from pmst.data._places.frames import Frame
from pmst.data._places.polygons import shapes_in
from pmst.data._read import read_observations
from pmst.data._regions.read_regions import read_regions
from pmst.data._regions.regions import Cells, Regions
from pmst.data._regions.siting import read_siting
from pmst.data._schema import Schema, places_only
from pmst.data._several import (
    VARIABLE,
    Several,
    embed,
    for_each_variable,
    in_turn,
    read_variables,
    responses_in,
)
from pmst.data._smooths import BEYOND, LINE, WAVE, Smooth
from pmst.data._storage import restore, store
from pmst.data._tables.arrays import by_index, finite, numbered, points, singular, too_alike
from pmst.data._tables.covariates import kind_of, read_covariate, require
from pmst.data._tables.recording import NO_LIMITS, Recording
from pmst.data._tables.source import select
from pmst.data._targets.cf import (
    map_attrs,
    marked_stations,
    place_attrs,
    result_attrs,
    storable,
    time_label,
)
from pmst.data._targets.grid import grid
from pmst.data._targets.targets import Block, Targets, read_targets
from pmst.data._times.labels import time_variable
from pmst.data._transforms import Log, Logit, Transform
