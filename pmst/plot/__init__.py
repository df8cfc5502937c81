"""Figures. Each function draws on `ax` if it is given, and returns the figure."""

from pmst.plot._checks import calibration, prior_posterior
from pmst.plot._covariance import covariance, variogram
from pmst.plot._effects import effects
from pmst.plot._maps import maps
from pmst.plot._residuals import residuals
from pmst.plot._series import series

__all__ = [
    "calibration",
    "covariance",
    "effects",
    "maps",
    "prior_posterior",
    "residuals",
    "series",
    "variogram",
]
