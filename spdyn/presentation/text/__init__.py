"""A fit in words: its summary, conclusions and diagnostics."""
