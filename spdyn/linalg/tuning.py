"""The thresholds and budgets of the linear algebra, each with its reason."""

# Which route a matrix takes

DENSE_LIMIT = 400
"""Up to this n, dense algebra is the quickest."""

EXACT_LIMIT = 50_000
"""Up to this n, ``auto`` is exact and solves are direct."""

# Blocks of work, which bound memory and fit the cache

CACHE_BLOCK_ENTRIES = 2**18
"""A block of rows takes 2 MB, which stays in the cache between the steps of a loop."""

# Rounding

ROW_SUM_TOLERANCE = 1e-10
"""A row sum this close to one is one: well above rounding, and well below any weight."""

# Iterative solves and searches

NEAR_POLE = 0.975
"""Beyond this |ρ| times the spectral radius, Chebyshev sweeps are too slow and a factor is preferred."""

# Probed traces. Work is counted in visits of one probe to one link of W.

SIGMAS = 3.5
"""Standard deviations in an error bound, so that chance exceeds it less than once in a thousand."""

LANCZOS_OUTLINE_STEPS = ((EXACT_LIMIT, 300), (float("inf"), 48))
"""Up to so many units, so many steps find the outermost eigenvalues, which decide stability."""

ARNOLDI_OUTLINE_STEPS = ((3_000, 300), (EXACT_LIMIT, 100), (float("inf"), 24))
"""The same for directed weights, where the work grows with the square of the steps."""

UPDATE_STEPS = 60
"""Arnoldi steps for the rank-one term of rows that link to all units; one vector makes many cheap."""

# Least squares on dummies

MOST_SPAN_ITERATIONS = 5_000
"""Dummies that need more are linked by so few rows that they are barely identified."""

KERNEL_STEP = 1e-5
"""The relative step in γ for the slope of a user's kernel, which is then good to about ten digits."""
