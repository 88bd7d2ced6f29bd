"""Sparse data generators, for trying a design before collecting data or at any n."""

from ._endogenous import endogenous_sdpd
from ._maps import delaunay, lattice
from ._processes import cross_section, sdpd, static_panel

__all__ = ["cross_section", "delaunay", "endogenous_sdpd", "lattice", "sdpd", "static_panel"]
