"""What is only for the eye: summaries, tables, reports, maps and charts.

It knows nothing of results. ``results/reporting`` hands it text, frames, arrays and the dataclasses defined here.
"""
