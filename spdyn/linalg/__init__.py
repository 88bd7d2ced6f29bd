"""Factorisations, spectra, traces and solves. Internal; knows only numpy and scipy."""
