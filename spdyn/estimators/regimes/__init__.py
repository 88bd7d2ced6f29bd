"""A spatial lag and a variance for each regime."""
