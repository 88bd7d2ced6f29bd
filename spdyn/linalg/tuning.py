"""The thresholds and budgets of the linear algebra, each with its reason."""

# Which route a matrix takes

DENSE_LIMIT = 400
"""Up to this n, dense algebra is the quickest."""

FULL_LIMIT = 4_000
"""Up to this n, a W with a tenth of its entries filled is treated as dense too."""

EXACT_LIMIT = 50_000
"""Up to this n, ``auto`` is exact and solves are direct."""

LARGEST_BLOCK = 10_000
"""The most connected units whose eigenvalues are all found: their dense block takes 0.8 GB."""

SMALL_COMPONENT = 100
"""Where no component is larger, all eigenvalues cost less than a search for the outermost."""

FEWEST_HUB_LINKS = 50
"""A unit with no more links is ordinary, and counts in judging whether W is a map."""

HUB_TO_MEDIAN = 8
"""So is one with no more than this many times the median number of links."""

FILL_SAMPLED_LINKS = 2_000
"""Enough links to tell a map from a random graph, at a cost that does not grow with n."""

MOST_HUB_PRODUCTS = 20_000_000
"""Beyond this many products in W'W, hubs make the factor of S'S too dear."""

MOST_STRAGGLERS = 0.05
"""The share of units that one search may miss and still give an order that is good for the cache."""

ALIKE_ROWS = 512
"""So many neighbouring rows are sorted by length: a product's inner loop is then predicted, and stays in the cache."""

TRIANGLE_UNITS = 16
"""Triangles among so many units show most directed weights up at once, before the full check."""

# Blocks of work, which bound memory and fit the cache

SOLVE_BLOCK_ENTRIES = 12_000_000
"""Right-hand sides are solved about 100 MB at a time."""

EIGEN_BATCH_ENTRIES = 4_000_000
"""Components of one size go to LAPACK together, 32 MB at a time."""

CHUNK_PRODUCTS = 1_500_000
"""Rows of a power of W are formed this many products at a time, so that the power is never held whole."""

CACHE_BLOCK_ENTRIES = 2**18
"""A block of rows takes 2 MB, which stays in the cache between the steps of a loop."""

QR_BLOCK_ENTRIES = 8_000
"""A tall QR factorises 64 kB at a time, which stays in the nearest caches."""

MOST_BASIS_ENTRIES = 20_000_000
"""A basis of what a projection removes may take 160 MB; beyond that it is probed."""

MOST_BASIS_COLUMNS = 256
"""Each of its columns costs a solve, so their number is bounded on a small map too."""

SMALL_FRONT = 48
"""Fronts are merged up to this size in any case, as a step in Python costs more than their zeros."""

LARGE_FRONT = 1_024
"""And up to this size where they share their rows, so that merging adds few zeros."""

# When threads and supernodes pay for their overhead

THREADED_PRODUCT_ENTRIES = 2**19
"""A product with fewer entries is over before threads have started."""

WORTH_SUPERNODES = 150_000
"""With fewer entries, CHOLMOD's simplicial factor is the quicker."""

THREADED_FACTOR_ENTRIES = 3_000_000
"""With fewer entries, the dense blocks of a factor are too small for threaded BLAS."""

# Rounding

ROW_SUM_TOLERANCE = 1e-10
"""A row sum this close to one is one: well above rounding, and well below any weight."""

SYMMETRY_TOLERANCE = 1e-11
"""The relative gap that rounding may leave between a scaled link and its reverse."""

LARGEST_LOG_SCALE = 200.0
"""The scale that makes W symmetric must not overflow when it is squared."""

WIDEST_SCALE_RANGE = 1e3
"""Solving through that scale loses as many digits as its range has."""

SMALLEST_EXPONENT = -300.0
"""A far link keeps a tiny weight that can still be squared, so that every γ has the same links."""

QR_SAMPLED_ROWS = 10_007
"""The QR of so many rows whitens a tall matrix well enough for Cholesky to finish the job."""

WORST_CONDITION = 1e5
"""Beyond this condition number of the sample, whitening loses digits, and Householder takes over."""

WORST_WHITENED_CONDITION = 100
"""Beyond this one after whitening, the sample missed something, such as a rare dummy."""

CONTROL_RANK_TOLERANCE = 1e-11
"""A control that adds less than this to the others would only amplify rounding."""

# Iterative solves and searches

NEAR_POLE = 0.975
"""Beyond this |ρ| times the spectral radius, Chebyshev sweeps are too slow and a factor is preferred."""

MOST_ITERATIONS = 600
"""A solve that has not converged by then is handed to the next method."""

SINGLE_PRECISION = 1e-4
"""A tolerance this loose can be met in single precision, which halves the memory traffic."""

SETTLING_SWEEPS = 4
"""The first sweeps say nothing yet of the rate of convergence."""

EDGE_TOLERANCE = 1e-10
"""The outermost eigenvalue must be far more accurate than the 1e-7 to which ρ may approach its pole."""

MOST_RESTARTS = 150
"""Bounds ARPACK's time on a spectrum that crowds at its edge."""

# Exact traces of powers of W

HIGHEST_DEGREE = 8
"""Higher powers fill in faster than they reduce the error of the probes."""

POWER_SAMPLED_ROWS = 64
"""So many rows foretell the cost of a high power."""

POWER_SAMPLED_LINKS = 100_000
"""And so many links that of the square."""

MOST_SAMPLED_PRODUCTS = 2_000_000
"""Foretelling stops here, where it would itself be dear."""

# Probed traces. Work is counted in visits of one probe to one link of W.

SIGMAS = 3.5
"""Standard deviations in an error bound, so that chance exceeds it less than once in a thousand."""

FEW_PROBES_SUFFICE = 400_000
"""The error of a probe, in standard errors, falls with n; above this, two are enough to start from."""

PRODUCT_COST = 12
"""The work of one product within a sparse power of W."""

TWO_FACTORISATIONS = 1_600
"""The work, for each link, of the first two anchors. Probing stops where it would cost more."""

PATIENT_BUDGET = 8_000
"""The work, for each link, that probes may take where factorising is no way out."""

SMALL_CHANGE = 3e9
"""Work that is short in any case, and so is allowed on any map."""

PROBE_BLOCK_ENTRIES = 2**24
"""Wider blocks of probes cost less each, but one block must stay within 128 MB."""

ARNOLDI_BASIS_ENTRIES = 2**27
"""Arnoldi keeps every step's vectors, which must stay within 1 GB."""

MOST_SPECTRUM_PROBES = 4_096
"""The error falls only as the root of their number, so beyond this a warning is the better answer."""

SPARE_STEPS = 6
"""A rule needs more nodes than controls, or the remainder would look like zero."""

STEPS_AT_A_POLE = 48
"""Close to a pole, the remainder looks too small unless there are nodes between ρ and the edge."""

MOST_KRYLOV_STEPS = 512
"""Bounds the length of a run, and the dense eigenproblem that ends it."""

ANCHOR_SPACING = 0.02
"""In logits of the position in ρ's interval, so that anchors crowd where the poles are."""

MOST_NEAR_ANCHORS = 6
"""More anchors at one place differ by little but rounding."""

MOST_ANCHORS = 40
"""Each is a factorisation, so this bounds the time of a fit."""

CLOSE_TO_EDGE = 0.9
"""Once ρ is this far towards the cheap bound on its range, the true edge is worth finding."""

LANCZOS_OUTLINE_STEPS = ((EXACT_LIMIT, 300), (float("inf"), 48))
"""Up to so many units, so many steps find the outermost eigenvalues, which decide stability."""

ARNOLDI_OUTLINE_STEPS = ((3_000, 300), (EXACT_LIMIT, 100), (float("inf"), 24))
"""The same for directed weights, where the work grows with the square of the steps."""

UPDATE_STEPS = 60
"""Arnoldi steps for the rank-one term of rows that link to all units; one vector makes many cheap."""

# Traces and diagonals of the quadratic forms in a covariance

MOST_PATTERN_ENTRIES = 2_500_000
"""Up to this many entries of S'S, selected inversion gives the forms exactly; beyond, they are probed."""

MOST_PATTERN_PRODUCTS = 200_000_000
"""Nor is that pattern formed, only to be refused, where it takes more products than this."""

MOST_EXACT_NUMERATOR_UNITS = 8_000
"""The form of a parameter of the weights takes six LU factors as well, so on a larger map it is probed."""

NUDGE = 3e-7
"""The step of a difference of determinants, which balances truncation and rounding at about 1e-6."""

FEWEST_NUDGED_UNITS = 4_000
"""With more, two forms on one W get such differences too: their selected inverse has a pattern four links wide."""

MOST_NUDGED_REACH = 0.95
"""Nearer to a pole, that difference loses its accuracy."""

FORM_RELATIVE_ERROR = 5e-4
"""The error wanted of a probed trace, which keeps standard errors right to about three digits."""

FORM_SOLVE_TOLERANCE = 1e-4
"""The solves behind those probes need only be somewhat better than that."""

SKEW_SOLVE_TOLERANCE = 1e-3
"""Where W is nearly symmetric, what is probed is at most about a tenth of the trace."""

FEWEST_CONTROLLED_PROBES = 16
"""A regression on four controls needs so many probes before its own error can be trusted."""

FORM_PROBE_ENTRIES = 400_000
"""The size of one batch of probes, after which their error is looked at."""

MOST_FORM_PROBE_ENTRIES = 16_000_000
"""Bounds the work of all batches on a large map, where few probes are accurate."""

MOST_FORM_PROBES = 1_024
"""And on a small one."""

MOST_IDENTITY_PROBES = 4_000
"""Up to this n, the identity is about as cheap as enough random probes, and is exact."""

MILD_SCALE = 5
"""Where the symmetrising scale varies no more, one solve serves for a form and its transpose."""

COLOURS = 48
"""Each colour costs a probe, and all must fit in one 64-bit mask."""

COLOURING_REACH = 3
"""Units this many links apart get different colours, since most of a probe's noise comes from them."""

MOST_NEAR_UNITS = 64
"""With more units within reach, the colours would run out, so the reach is shortened."""

COLOURING_BATCHES = (128, 8, 1)
"""Batches in each round: many at first, so that few units clash, and fewer for those that did."""

# Least squares on dummies

RIDGE = 1e-10
"""Makes dependent columns factorisable; a second pass removes its trace from the fit."""

SURELY_SPARSE = 5_000
"""With no more columns than this, even a dense factor of D'D is affordable."""

SPAN_TOLERANCE = 1e-13
"""Conjugate gradients stop at this squared relative residual; the second pass squares it again."""

MOST_SPAN_ITERATIONS = 5_000
"""Dummies that need more are linked by so few rows that they are barely identified."""

KERNEL_SCAN = (-40.0, 40.0, 0.25)
"""The logarithms of γ at which a user's kernel is tried. They allow for squared metres across a continent."""

KERNEL_SCAN_LINKS = 3_000
"""That scan looks at whole rows with about this many links in all."""

NEGLIGIBLE_MOVEMENT = 0.003
"""The search for γ leaves out the ends over which no more than this share of a row's weight still moves."""

KERNEL_STEP = 1e-5
"""The relative step in γ for the slope of a user's kernel, which is then good to about ten digits."""
