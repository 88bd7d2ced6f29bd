"""Neighbours from shared borders."""
