"""The point-estimate methods: variograms, least squares, kriging and radial basis functions."""

from pmst.classical._kriging import krige
from pmst.classical._rbf import RBF
from pmst.classical._variogram import Variogram, variogram

__all__ = ["RBF", "Variogram", "krige", "variogram"]
