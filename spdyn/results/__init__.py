"""Result objects: estimates with labels, impacts, tests and summaries."""
