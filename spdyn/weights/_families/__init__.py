"""Weights that depend on a decay, or on the period."""
