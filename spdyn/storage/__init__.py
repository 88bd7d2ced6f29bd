"""Results in .spdyn files, whose format docs/saving.md describes. Internal."""
