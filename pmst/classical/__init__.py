"""The point-estimate methods: variograms, least squares, kriging and radial basis functions."""

from pmst.classical._kriging import krige
from pmst.classical._rbf import RBF
from pmst.classical._variogram import Variogram, schema_of, variogram
from pmst.classical._wls import LeastSquaresFit, fit_wls

# The public names. The others above are for pmst's own layers.
__all__ = ["RBF", "LeastSquaresFit", "Variogram", "fit_wls", "krige", "variogram"]
