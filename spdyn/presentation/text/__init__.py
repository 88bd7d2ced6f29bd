"""A fit in words: its summary, findings and diagnostics."""
