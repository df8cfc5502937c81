"""Where and when the rows were observed."""

from functools import cached_property

import numpy as np

from pmst._codes import first_rows, row_codes


class Points:
    """The rows of `X`: any `marks`, space, and time. Each fact about them is worked out once.

    Rows that differ in a mark count as different places.
    """

    def __init__(self, X: np.ndarray, marks: int = 0) -> None:
        self.X, self.marks = X, marks

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct places, sorted, and each row's index among them."""
        if self.X.shape[1] == 1:
            return np.empty((1, 0)), np.zeros(len(self.X), np.int64)
        # Adding zero turns -0.0 into 0.0.
        site = row_codes(*(space := self.X[:, :-1] + 0.0).T)
        return space[first_rows(site)], site

    @property
    def are_stations(self) -> bool:
        """Whether the places are measured again and again."""
        return len(self.X) >= 1.5 * len(self.places[0])


def in_time_order(X: np.ndarray) -> np.ndarray:
    """The rows by time and then place, which does not depend on the order they came in."""
    return np.lexsort(X.T)


def shuffle(size: int) -> np.ndarray:
    """A fixed, well-mixed order, in which early points serve as far neighbours."""
    return np.random.default_rng(0).permutation(size)


def scattered_ranks(X: np.ndarray) -> np.ndarray:
    """A number for each row, by which neighbours lie far apart, whatever order they came in."""
    return shuffle(len(X))[np.argsort(in_time_order(X))]


def far_apart_first(sites: np.ndarray, count: int | None = None) -> np.ndarray:
    """From the middle, each time the place that is farthest from all before it."""
    order, gaps = [], np.full(len(sites), np.inf)
    scale = np.ptp(sites, axis=0).max(initial=0) or 1
    following = int(np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin())
    for _ in sites[:count]:
        order.append(following)
        gaps = np.minimum(
            gaps, np.round(np.linalg.norm(sites - sites[following], axis=1) / scale, 10)
        )
        gaps[following] = -1
        following = int(gaps.argmax())
    return np.array(order)
