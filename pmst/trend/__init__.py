"""Terms for the trend: seasonal harmonics, and principal coordinates of mixed covariates."""

from pmst.trend._harmonics import harmonics
from pmst.trend._principal import PrincipalCoordinates, principal_coordinates

__all__ = ["PrincipalCoordinates", "harmonics", "principal_coordinates"]
