"""Formulas, id alignment and panel shaping: frames in, arrays out. Begin at ``intake.py``. Internal."""
