"""What summaries, charts, maps, reports and files say of a fit, prepared as plain data for ``presentation``."""
