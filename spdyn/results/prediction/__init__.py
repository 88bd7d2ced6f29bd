"""Missing outcomes and coming periods, with intervals."""
