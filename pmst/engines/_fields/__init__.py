"""A stationary field at any number of points, as a linear map of white noise."""

from pmst.engines._fields.field import Field, FieldLayout
from pmst.engines._fields.ordering import Ordering, distinct
from pmst.engines._fields.preconditioner import is_network, preconditioner
