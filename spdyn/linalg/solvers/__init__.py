"""Solving with a sparse matrix, directly or by iteration."""
