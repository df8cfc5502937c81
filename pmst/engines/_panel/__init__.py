"""The panel engine: each time step is conditioned on a summary of the past."""

from pmst.engines._panel.plan import Panel

__all__ = ["Panel"]
