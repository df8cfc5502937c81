"""The linear algebra behind a likelihood. Pass an instance as ``engine=`` to set its accuracy."""

from pmst.engines._contract import (
    SMALLEST_PIVOT,
    Draw,
    Engine,
    Kernel,
    Kriging,
    Lags,
    Plan,
    Route,
    SingularError,
    Solution,
    lags_between,
)
from pmst.engines._exact import Exact, cholesky, whiten
from pmst.engines._fields import Ordering, distinct
from pmst.engines._holdout import each_left_out, stacked
from pmst.engines._iterative import ExactMeans, System
from pmst.engines._joint import Conditioning
from pmst.engines._low_rank import LowRank
from pmst.engines._neighbours.kriging import nearby_rows
from pmst.engines._neighbours.search import choose_neighbours
from pmst.engines._network import Covariance, Network
from pmst.engines._panel import Panel
from pmst.engines._points import Points, far_apart_first, in_time_order, scattered_ranks
from pmst.engines._route import (
    ENGINES,
    ITERATIVE,
    Reference,
    Wanted,
    as_route,
    check_engine,
    for_one_noise,
    lay_out,
    richer,
)
from pmst.engines._sandwich import widening
from pmst.engines._sequence import RowSequence
from pmst.engines._trend import Trend
from pmst.engines._vecchia import Vecchia

# The public names. The others above are for pmst's own layers.
__all__ = ["Exact", "Panel", "Vecchia"]
