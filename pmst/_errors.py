"""The errors and warnings that pmst raises."""


class DataError(ValueError):
    """The data are ambiguous or impossible. The message names the cause and the cure."""


class ValidityError(ValueError):
    """A covariance's parameters lie outside the region where it is positive definite."""


class DataWarning(UserWarning):
    """The data can be used, but look like a mistake."""


class FitWarning(UserWarning):
    """A fit ran, but its results may mislead. The message names the cure."""
