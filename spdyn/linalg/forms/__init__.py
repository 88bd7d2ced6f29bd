"""Moments of quadratic forms that eigenvalues do not give."""
