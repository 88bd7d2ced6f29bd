"""What is only for the eye: summaries, tables, reports, maps and charts."""
