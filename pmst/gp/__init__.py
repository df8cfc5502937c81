"""Gaussian processes on pmst's engines, for your own PyMC model."""

from pmst.gp._marginal import Marginal

__all__ = ["Marginal"]
