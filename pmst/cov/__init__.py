"""Covariance functions of space and time, for any `pm.gp` class.

The columns of ``X`` are space first and time last. Any parameter may be a random variable.
"""

from pmst.cov._base import Stationary
from pmst.cov._classical import Circular, DampedCosine, Nugget, Sinc, Spherical, Triangular
from pmst.cov._cycle import Cycle, periods
from pmst.cov._distance import safe_power
from pmst.cov._geometry import Anisotropic, Frozen, Lagrangian, Metric, SumMetric
from pmst.cov._gneiting import Gneiting
from pmst.cov._integrated import CressieHuang, GammaMixture, HalfNormalMixture, SpaceTime
from pmst.cov._isotropy import is_isotropic
from pmst.cov._lags import at_lags, is_stationary
from pmst.cov._lags import variogram as semivariance
from pmst.cov._marked import Coregionalised, Unweighted, Weighted, marks_of
from pmst.cov._mixtures import IntegratedProductSum, Mixture
from pmst.cov._monotone import Cauchy, Logarithmic, Matern, PoweredExponential, Rational, Sech
from pmst.cov._parameters import shape_of, tensor
from pmst.cov._products import PowerMixture, ProductSum, Separable
from pmst.cov._radial import Radial
from pmst.cov._validity import FINITE, FRACTION, NON_NEGATIVE, POSITIVE, Interval, conditions

# The public names. The others above are for pmst's own layers.
__all__ = [
    "Anisotropic",
    "Cauchy",
    "Circular",
    "CressieHuang",
    "DampedCosine",
    "GammaMixture",
    "Gneiting",
    "HalfNormalMixture",
    "IntegratedProductSum",
    "Interval",
    "Lagrangian",
    "Logarithmic",
    "Matern",
    "Metric",
    "Mixture",
    "Nugget",
    "PowerMixture",
    "PoweredExponential",
    "ProductSum",
    "Radial",
    "Rational",
    "Sech",
    "Separable",
    "Sinc",
    "SpaceTime",
    "Spherical",
    "Stationary",
    "SumMetric",
    "Triangular",
    "safe_power",
]
