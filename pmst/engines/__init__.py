"""The linear algebra behind a likelihood. Pass an instance as ``engine=`` to set its accuracy."""

from pmst.engines._exact import Exact
from pmst.engines._panel import Panel
from pmst.engines._vecchia import Vecchia

__all__ = ["Exact", "Panel", "Vecchia"]
