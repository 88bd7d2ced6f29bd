"""Results in .spdyn files, whose format docs/reference/files.md describes. Internal."""
