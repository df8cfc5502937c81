"""From a PyMC model to draws: the mode search, the surrogate, NUTS and the diagnostics."""

from pmst.sampling._correction import likelihood_change
from pmst.sampling._report import account, unit_free
from pmst.sampling._resampling import resampled
from pmst.sampling._run import Options, Summit, climbed, explore, run, sample
from pmst.sampling._trend import TrendDraws
