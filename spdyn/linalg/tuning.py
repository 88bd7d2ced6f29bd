"""The thresholds that several modules share, each with its reason. The others stand beside their code."""

DENSE_LIMIT = 400
"""Up to this n, dense algebra is the quickest."""

EXACT_LIMIT = 50_000
"""Up to this n, ``auto`` is exact and solves are direct."""

CACHE_BLOCK_ENTRIES = 2**18
"""A block of rows takes 2 MB, which stays in the cache between the steps of a loop."""

ROW_SUM_TOLERANCE = 1e-10
"""A row sum this close to one is one: well above rounding, and well below any weight."""

NEAR_POLE = 0.975
"""Beyond this |ρ| times the spectral radius, Chebyshev sweeps are too slow and a factor is preferred."""

SIGMAS = 3.5
"""Standard deviations in an error bound, so that chance exceeds it less than once in a thousand."""
