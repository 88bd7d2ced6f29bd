"""Many fits at once: Monte Carlo studies and searches over specifications."""
