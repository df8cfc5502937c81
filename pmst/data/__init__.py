"""From tables to arrays: places, times, checks, transforms and targets. Internal to pmst."""

from pmst.data._grid import grid
from pmst.data._observations import Observations
from pmst.data._read import read_observations
from pmst.data._schema import Schema
from pmst.data._targets import Block, Targets
from pmst.data._transforms import Transform, get_transform

__all__ = [
    "Block",
    "Observations",
    "Schema",
    "Targets",
    "Transform",
    "get_transform",
    "grid",
    "read_observations",
]
