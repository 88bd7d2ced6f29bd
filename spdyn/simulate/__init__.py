"""Sparse data generators and Monte Carlo studies, for trying a design at any n."""

from ..studies.monte_carlo import monte_carlo
from ..studies.study import Study
from ._endogenous import endogenous_sdpd
from ._maps import delaunay, lattice
from ._processes import cross_section, sdpd, static_panel

__all__ = ["Study", "cross_section", "delaunay", "endogenous_sdpd", "lattice", "monte_carlo", "sdpd", "static_panel"]
