"""Traces of functions of W, to a stated accuracy."""
