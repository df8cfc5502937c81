"""NUTS, started at the posterior mode and preconditioned there."""

from pmst.gp._sampler.run import sample

__all__ = ["sample"]
