"""Weights from distances, from other libraries, and again by their own rule."""
