"""Moment estimators of a spatial error in one period."""
