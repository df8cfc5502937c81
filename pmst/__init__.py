"""Bayesian space-time kriging with PyMC."""

from pmst._errors import DataError, DataWarning, FitWarning, ValidityError

__all__ = ["DataError", "DataWarning", "FitWarning", "ValidityError"]
