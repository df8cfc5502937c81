"""The errors and warnings that pmst raises."""

import sys
import warnings


class DataError(ValueError):
    """The data are ambiguous or impossible. The message names the cause and the cure."""


class ValidityError(ValueError):
    """A covariance's parameters lie outside the region where it is positive definite."""


class DataWarning(UserWarning):
    """The data can be used, but look like a mistake."""


class FitWarning(UserWarning):
    """A fit ran, but its results may mislead. The message names the cure."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "pmst":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
