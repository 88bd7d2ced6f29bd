"""Dynamic panels, with fixed or changing weights."""
