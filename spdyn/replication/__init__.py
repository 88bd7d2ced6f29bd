"""The papers' tables, run again. ``published.csv`` has their figures as printed, under spdyn's names."""
