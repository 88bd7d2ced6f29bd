"""Formulas, id alignment and panel shaping: frames in, arrays out. Internal."""
