"""Instrumental and moment estimators for one period."""
