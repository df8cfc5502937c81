"""Bayesian space-time kriging with PyMC."""

import logging

# `_compat` comes first, so that it is the one to import ArviZ.
from pmst import _compat, classical, cov, datasets, engines, gp, likelihoods, plot, trend
from pmst._errors import DataError, DataWarning, FitWarning, ValidityError
from pmst._version import __version__
from pmst.results import Fit, Validation, compare, fit, load
from pmst.sampling import sample

__all__ = [
    "DataError",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Validation",
    "ValidityError",
    "__version__",
    "classical",
    "compare",
    "cov",
    "datasets",
    "engines",
    "fit",
    "gp",
    "likelihoods",
    "load",
    "plot",
    "sample",
    "trend",
]

# As in PyMC: speak up unless the program has set logging up for itself.
if not logging.root.handlers and not (_log := logging.getLogger("pmst")).handlers:
    _log.setLevel(logging.INFO)
    _log.addHandler(logging.StreamHandler())
