"""The Vecchia engine: each point is conditioned on a few earlier ones."""

from pmst.engines._vecchia.plan import Vecchia

__all__ = ["Vecchia"]
