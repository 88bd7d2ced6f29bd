"""The result of a static panel with estimated distance decay."""

from __future__ import annotations

from .decay import DecayResult
from .static import StaticResult


class DecayPanelResult(DecayResult, StaticResult):
    """Both a :class:`StaticResult` and a :class:`DecayResult`, from :class:`SpatialPanel` on a family of weights."""
