"""Tests that a user asks of a fit. Those that every fit makes of itself are in ``checks``."""
