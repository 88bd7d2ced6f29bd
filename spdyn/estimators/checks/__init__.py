"""Whether the assumptions behind a fit's intervals hold, and how much it matters where they do not."""
