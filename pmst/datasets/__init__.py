"""Example data: seven public data sets, borders, and simulated wind that needs no files."""

from pmst.datasets._outlines import outlines
from pmst.datasets._public import (
    croatia,
    german_pm10,
    irish_wind,
    jason3,
    new_york_ozone,
    noaa_daily,
    pacific_cod,
)
from pmst.datasets._simulated import simulate_wind

__all__ = [
    "croatia",
    "german_pm10",
    "irish_wind",
    "jason3",
    "new_york_ozone",
    "noaa_daily",
    "outlines",
    "pacific_cod",
    "simulate_wind",
]
