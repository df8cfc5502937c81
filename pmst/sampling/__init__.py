"""From a PyMC model to draws: the mode search, the surrogate, NUTS and the diagnostics."""

from pmst.sampling._run import sample

__all__ = ["sample"]
