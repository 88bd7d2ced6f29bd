"""The thresholds and budgets of the estimators, each with its reason."""

# Collinearity

COLLINEAR = 1e-7
"""A regressor with less than this share of its variation to itself repeats the others."""

COLLINEAR_LAG = 1e-12
"""Lags of an explosive outcome are nearly collinear by nature, and still identify their coefficients."""

ROUNDING = 1e-13
"""Variation below this share of a column's size is rounding error."""

ABSORBED_ROUNDING = 1e-10
"""The same after several sets of dummies have been projected off."""

REDUNDANT = 1e-9
"""An instrument or a moment that adds less than this to the others is left out."""

# The likelihood and its covariance

MOST_REFINEMENTS = 80
"""Rounds of optimising and sharpening the spectra: enough for two of them to use all their anchors."""

DISTINCT_POLES = 1e-4
"""Where ρ and λ are closer, their partial fractions cancel, and the limit is used."""

PROFILE_EDGE = 1 - 1e-5
"""The search stays this far inside a parameter's range, where the likelihood is finite."""

DEAR_PROFILE_UNITS = 20_000
"""With more units, a search whose every value needs a factorisation settles for 0.005 standard errors."""

DEAR_PROFILE_STEP = 2.5e-4
"""The step of its one-sided slopes, in standard errors. Half of it is their bias."""

PROFILE_STEP = 5e-4
"""The share of the room to its bound by which a parameter moves for the numerical curvature."""

SANDWICH_PROBE_ENTRIES = 200_000
"""The error of a probed sum depends on probes times observations, so their product is fixed."""

# Moment estimators

EXACT_MOMENT_UNITS = 50_000
"""Up to this n, traces of products of W are exact; above it, a few probes are accurate and far quicker."""

MOST_EXACT_PRODUCTS = 5e7
"""Nor are they exact where W² would take more products than this."""

MOMENT_PROBE_ENTRIES = 1_000_000
"""Probes times units, for a relative error of about 1e-3 in those traces."""

HYBRID_LIMIT = 0.99
"""From this |λ| on, a hybrid turns to QML (Benjanuvatra 2012)."""

MOMENT_EDGE = 1 - 1e-6
"""The search for λ stays this far inside its range, where the filter can be inverted."""

SMALL_SAMPLE = 2_000
"""Above this n, BB's adjustment is so small that its tangent will do, which saves a solve for each λ."""

# Distance decay

LOWEST_RHO = -1.0
"""As the weights of all pairs become equal, the likelihood grows without limit towards ρ = −(n − 1)."""

WEAKEST_DECAY = 0.02
"""The grid starts where the farthest neighbour has 98% of the nearest one's weight."""

STRONGEST_DECAY = 20.0
"""And ends where the second nearest has exp(−20) of it."""

RIVAL_PEAK = 3.0
"""A peak within this much log-likelihood of the best may win once it is polished."""

SHARP_PEAKS = 3_000
"""Above this n the profile has one clear peak, and a coarser grid finds it."""

STEEP_PROFILE = 0.5
"""A fall of this times √N from the best point of the grid to the third is many times the error of two probes."""

CLOSE_DECAYS = 0.03
"""Two heights this near in ln γ fix the slope of a steep profile, and so its peak to well within the polishing step."""

MOST_DECAY_TRIALS = 12
"""A spline finds that peak in three or four trials; polishing goes on from wherever it stopped."""

ROUGH_PROFILE_UNITS = 8_000
"""Above this n, each point of the profile gets one factorisation, at a ρ found by probes alone."""

ROUGH_PROFILE_OBSERVATIONS = 50_000
"""So it does on a smaller map with more observations than this."""

ROUGH_COEFFICIENT = 1.0
"""Where the probes' bound on that ρ exceeds this many standard errors, it is found with more care."""

ROUGH_REACH = 0.9
"""So it is beyond this |ρ|, where few probes understate their own error."""

ROUGH_PROFILE_ERROR = 0.015
"""In standard errors, more than that short cut has moved γ in any comparison with the exact search."""

BOOTSTRAP_BATCH_ENTRIES = 20_000_000
"""Bootstrap draws are held 160 MB at a time."""

# Dynamic panels

WILD_CORRECTION = 4
"""A bias correction that multiplies σ² by more has broken down."""

ROUGH_START = 50
"""QML only gives the adjusted score its start, so it may use this many times the accuracy contract."""

MOST_NEWTON_STEPS = 100
"""A search that has not found a root by then reports that there is none."""

LONGEST_STEP = 0.1
"""Short steps find the root nearest to QML, and do not jump to a spurious one."""

SCORE_DIFFERENCE = 1e-6
"""The step of a central difference of the score, which balances truncation and rounding."""

DIAGONAL_PROBE_ENTRIES = 400_000
"""Probes times units for the diagonals in the sandwich, which enter only through sums."""

FOLD_STEP = 0.1
"""The curvature of a score without a root is differenced over this share of QML's standard error."""

FARTHEST_MISS = 3
"""A score that stays further from zero, in standard deviations, speaks against the model and not of chance."""

EXACT_PATH_ENTRIES = 1_500_000
"""Up to this many entries, the response to each unit's shock in each period is held, and sums by unit are exact."""

MOST_PATH_PROBES = 16
"""Beyond that, probes only find the little that a polynomial in W leaves, summed over all units."""

INSTRUMENT_DECAYS = (0.0, 0.5, 0.9)
"""Sums of past regressors that fade at these rates span their part in last period's y, whatever its persistence."""

WEAK_INSTRUMENTS = 10
"""Staiger and Stock's (1997) bound on the first-stage F, here that of the worst-explained combination."""

INSTRUMENT_BIAS = 0.35
"""With a bias of this many standard errors, 95% intervals of 2SLS cover about 92% in simulations."""

GROUPS_PER_MOMENT = 20
"""With fewer independent groups for each instrument, the noise in GMM's weights makes its intervals too short."""

MOST_FACTORS = 8
"""The eigenvalue ratio looks no further, as in Ahn and Horenstein (2013)."""

FACTOR_ROUNDS = 3
"""The error of the first stage enters the next at second order, so that few rounds remove it."""

SERIAL_CHECK_CELLS = 100_000
"""So many cells give the serial correlation to about 0.005, far below what matters, in a few hundredths of a second."""

FEWEST_SAMPLED_UNITS = 500
"""A sample keeps at least these, since the variance of its test is clustered by unit."""

TEST_STEPS = 20
"""Moments that are all but linear settle in a few steps, or have no root nearby."""

SETTLED_STEP = 1e-6
"""A step this small, in coefficients of variables of unit length, ends a search."""

THREADED_PANEL_UNITS = 50_000
"""With fewer units, transforming a column is over before threads have started."""

EXACT_BIAS_UNITS = 1_000
"""Up to this n, the bias under changing weights is traced unit by unit; above it, by coloured probes."""

NOISE_SAMPLE = 8
"""One colour in so many is probed again, which measures the noise for a fraction of a pass."""

MOST_PASSES = 16
"""The noise falls only as the root of the passes, so beyond this a warning is the better answer."""

EXACT_FORECAST_UNITS = 2_000
"""Up to this n, a shock to each unit costs little more than the most probes, and is exact."""

FORECAST_PROBE_ENTRIES = 30_000_000
"""Probes times units for the variance of a forecast, which bounds its time."""

FORECAST_BLOCK_ENTRIES = 4_000_000
"""Those probes are held 32 MB at a time."""

# Impacts

IMPACT_STEP = 1e-2
"""The delta method differences over this share of a standard error, where impacts are all but linear."""

SLOPE_TOLERANCE = 10
"""A slope only enters a standard error, so it may be this many times less accurate than the impact."""

EXACT_RESPONSE_ENTRIES = 50_000_000
"""Up to this many entries of responses, every unit is shocked in turn."""

FEW_SOLVES = 50
"""So is every unit of a dense W, up to this many periods."""

SELECTED_INVERSE_UNITS = 100_000
"""Up to this many units in all, one selected inversion gives the multipliers exactly and soon enough."""

RESPONSE_BLOCK_ENTRIES = 4_000_000
"""Responses are held 32 MB at a time."""

PROBES_AT_ONCE = 4
"""The size of one batch of probes, after which their noise is looked at."""

MOST_RESPONSE_PROBES = 256
"""Bounds the work of all batches on a small map."""

RESPONSE_PROBE_ENTRIES = 32_000_000
"""And on a large one."""

WANTED_NOISE = 5e-3
"""The error of one unit's multiplier, relative to their mean. That of an average is √n times smaller."""

# Clustered, spatial HAC and Driscoll–Kraay covariances

FEWEST_GROUPS = 20
"""With fewer clusters or periods, 95% intervals cover about 92% or less even where all are alike."""

FEWEST_EFFECTIVE_GROUPS = 8
"""The same for the number of equal, independent groups that one coefficient's uneven ones amount to."""

NARROW_KERNEL = 1.3
"""A variance that is too small by this factor takes the coverage of a 95% interval to 91%."""

KERNEL_NEIGHBOURS = (20, 50)
"""The least and the most reach of the kernel where none is given: between two and four rings of neighbours."""

KERNEL_LINKS = 20_000_000
"""Within that range it has at most this many links, which take about 1 GB while they are built."""

# Checks of assumptions

CHECK_LEVEL = 0.004
"""The chance that the check of one assumption sees a failure that is not there. A panel has three or four."""

SUPPORTING_LEVEL = 0.05
"""Once variances are known to differ, this is evidence enough that a given estimate feels it."""

LOWEST_COVERAGE = 0.91
"""A failure matters where a 95% interval would cover less: a standard error 16% off, or a bias of 0.6 of one."""

WIDEST_INTERVAL = 1.5
"""It also matters where an interval is this many times wider than it need be."""

FEWEST_CHECKED_CELLS = 10
"""With fewer degrees of freedom, the residuals say nothing of their distribution."""

CHECKED_CELLS = 20_000
"""A sample of this many cells gives the ratio of two standard errors to about 1%."""

CHECKED_UNITS = 500
"""A sample from a long panel has at least this many units."""

RARE_VALUE = 4.0
"""Units with a regressor this many standard deviations from its mean are sampled on their own."""

FITTED_EXACTLY = 0.01
"""A cell whose residual keeps less of its error's variance is left out, as the only member of a dummy is."""

LARGEST_SPREAD = 3.0
"""The size of a residual is capped at this many times the mean size, which 2% of normal errors exceed."""

FACTOR_GAP = 1.5
"""A factor's eigenvalue is this many times the next. What is left of other dependence raises many together."""

FACTOR_SHARE = 0.1
"""Factors that carry this share of the residual variance matter, whatever the regressors."""

MOST_CHECKED_FACTORS = 8
"""The gap is sought among this many eigenvalues."""

STRONG_REGRESSOR = 30.0
"""With a z-value above this, the likelihood has one peak in ρ and λ, and a large fit is spared the search."""

WEAK_REGRESSOR = 4.0
"""With no z-value above this, the usual intervals of ρ and λ cover about 87% on one set of weights."""

PROFILE_REACH = 3.0
"""A profile interval that reaches this many times as far as the printed one shows a ridge, not mere skewness."""

WEAK_PROFILE_REACH = 1.5
"""Beside weak regressors, less will do."""

RIDGE_CORRELATION = 0.9
"""And so will this correlation between the estimates of ρ and λ."""

# The recentred score

DROPPED_BIAS = 0.8
"""Dropping a share s of the neighbours at random shrinks ρ or λ by about this times s: 0.04 of 0.5 at a tenth."""

GAP_CONTRACT = 0.1
"""Probing the projection off absorbed effects and gaps may move an estimate by this many standard errors."""

WEAK_SPATIAL_ERROR = 0.1
WEAK_SPATIAL_CORRELATION = 0.7
"""Where ρ̂ and λ̂ are this uncertain and this opposed, their 95% intervals cover about 90% in simulations."""

INSIDE_RANGE = 0.98
"""A start on the bound of the range is moved this far in, where the score has a slope."""

ALWAYS_EXACT_ENTRIES = 400_000
"""Up to this many entries in a whole basis of the projection, every step of the search is exact."""

FINALLY_EXACT_ENTRIES = 30_000_000
"""Up to this many, its last steps are."""

ROUGH_PROBE_ENTRIES = 800_000
"""Probes times cells during the search, which is enough for the slope to 0.2%."""

PROJECTION_PROBE_ENTRIES = 128_000_000
"""Probes times cells for the last steps: a few seconds."""

MOST_DIAGONAL_PROBES = 64
"""Beyond this, selected inversion is the quicker way to the diagonal."""

FRESH_SLOPE_CELLS = 100_000
"""Above this many cells the slope of the rough search is accurate enough for standard errors."""

MOST_IDENTITY_PROBES = 4_000
"""Up to this n, every unit can be probed in turn, and solves are to full precision."""

LOOSE_SOLVE = 1e-4
"""Single precision suffices for a probe."""

FORM_BLOCK_ENTRIES = 4_000_000
"""Probes are taken in blocks of this many entries, which bounds the memory."""

EXACT_VARIANCE_ENTRIES = 2_500_000
"""Up to this many entries, the trace in a score's variance is exact."""

VARIANCE_PROBE_ENTRIES = 1_000_000
"""Otherwise it has so many probed entries, for a relative error of about 0.2%."""

NEGLIGIBLE_LEVERAGE = 1_000
"""With this many units for each column, leaving a unit out changes its residual by under 0.1%."""

HIGHEST_LEVERAGE = 0.8
"""A unit that alone decides a coefficient has no residual to scale up."""

# Comparisons and clusters of residuals

HARMLESS_EXCESS = 0.2
"""A statistic whose mean exceeds its chi-square's by this share rejects about 7.5% of true nulls at the 5% level."""

FEW_PERMUTATIONS_ABOVE = 100_000
"""Beyond this many residuals each starts with 99 draws, not 999. Small p-values get as many more as they need."""

SETTLED_EXCEEDANCES = 10
"""A p-value that rests on this many draws beyond the observed value is known to about 30%, and gets no more."""

MOST_PERMUTED_VALUES = 100_000_000
"""Bounds the refinement to seconds. With up to 8 neighbours it allows p-values down to 2e-7."""

UNEVEN_SCALE_Z = 2.33
"""Residuals are scaled by their local size where sizes cluster at the 1% level, ..."""

UNEVEN_SCALE_CORRELATION = 0.01
"""... and neighbours' sizes correlate by this much, as they do when the scale varies by about a tenth."""

SCALE_SMOOTHING_STEPS = 4
"""Averages over about 30 units on a planar map. With 2 the scale's noise makes false discoveries; 8 loses power."""

SCALE_NEIGHBOURHOOD = 20
"""A local scale that rests on fewer residuals is drawn towards the scale of the whole map."""

# Errors that are a moving average

SERIES_TOLERANCES = (1e-10, 1e-7, 1e-4, 1e-3)
"""Of the solves for each term of the whitened data's series in λ. Later terms are scaled by powers of a short step."""

SERIES_TRUST = 0.6
"""A step goes at most this share of the way to the nearest pole, where the series stops converging."""

SERIES_REACH = 5e-3
"""Within this share of the way to a pole, four terms give the peak to about its cube, 1e-7."""

MOST_EXPANSIONS = 60
"""A search needs two to ten. Halving its bracket this often would leave nothing of it."""

TRUE_RANGE_BEYOND = 0.75
"""Up to this share of the range that the norm of M assures, finding the true range costs more than it saves."""

ONE_PEAK_STRENGTH = 8.0
"""The regressors' joint z-value above which one search is enough. In simulations, others won only near 1."""

OTHER_STARTS = 0.7
"""With a spatial lag and weak regressors, the search also starts at this share of either end of the range."""

MOVING_AVERAGE_EDGE = 0.999
"""The share of its range in which λ is sought. Closer to a pole, the whitened data lose their digits."""

MOVING_AVERAGE_PROFILE_EDGE = 0.98
"""Profile intervals stop here, short of where the likelihood rises again whatever the data."""

PROFILE_HEIGHT_ERROR = 1e-4
"""In the log-likelihood of a profile. It moves the end of an interval by under 1e-4 standard errors."""

WHITENING_TOLERANCE = 1e-9
"""Of the regressors in the information matrix. It leaves four digits of one whose level is 1e5 times its spread."""

CHECK_SOLVE_TOLERANCE = 1e-6
"""The checks judge ratios of variances to a few percent."""

MOVING_AVERAGE_SLACK = 3e-3
"""The error left to each equation of a prediction, over σ. They err by its square, which must dwarf their ridge."""

# Long-run impacts, and the warnings of dynamic panels

STAND_IN_SHARE = 0.9
"""For an estimate that is not stable, multipliers are taken this far towards the pole, near where intervals lie."""

LONG_RUN_POINTS = 201
"""The values of (ρ + η)/(1 − τ) over which the extremes of an impact are sought. They crowd at the ends."""

NOTICEABLE_GROWTH = 1.5
"""A root that is significantly past one is warned of if it multiplies y by this over the sample, ..."""

CLEAR_GROWTH = 5
"""... and an uncorrected root that multiplies y by this, whatever its standard error."""

UNIT_ROOT_BIAS_FACTOR = 2.5
"""The correction leaves about 1/T of the bias that it removes, and in simulations of a unit root this much more."""

TOLERABLE_QML_BIAS = 0.5
"""In standard errors. A 95% interval then covers 92% of the time."""

LOWEST_QML_COVERAGE = 0.89
"""QML warns of persistence where the predicted coverage of the 95% interval of τ is below this."""

QML_BIAS_LEFT, QML_SPREAD_LEFT = 0.5, 0.8
"""In simulations, the shares of the bias and of the extra spread that a first-order argument predicts."""

SMALL_REGIME_FIT = 10_000
"""Up to this many cells, a rho or a variance for each regime is found to rounding error."""

REGIME_TOLERANCES = (1e-6, 0.02)
"""The change in a regime's variance, in standard errors, at which turns end: in a small fit and in a large one."""

MOST_REGIME_STEPS = 60
"""Newton's method takes about five steps, and the variances about as many turns."""

REGIME_PROBE_ENTRIES = 400_000
"""Units times probes for the traces by regime. They then move a standard error by about 0.1%."""

MOST_WHITE_TERMS = 500
"""The squares and products of 30 regressors. With more, White's test has no power, and is made on the fitted values."""

MOST_WHITE_WORK = 10_000_000_000
"""Rows times squared terms, about a second's work: 12 regressors at a million rows."""

WHITE_BLOCK_ENTRIES = 250_000
"""The products are made for a block of rows that stays in cache."""

SHORT_OF_MAXIMUM = 1.0
"""Standard errors between linearized QML and the maximum. A bias of one leaves a 95% interval covering 83%."""

FEWEST_FOR_MOVING_AVERAGE = 500
"""Beside ρ, λ's interval covered 0.875 to 0.91 in four of five simulated designs of 200 to 480 observations."""

# Prediction

PREDICTION_RIDGE = 1e-10
"""Added to the unit diagonal of a prediction's normal equations, so that dependent effects can be factorised."""

PREDICTION_REFINEMENTS = 2
"""Each takes back all but ridge/eigenvalue of what the ridge moved."""

UNDETERMINED_SHARE = 1e-6
"""An outcome is undetermined if a random direction that changes no innovation moves it by more than rounding would."""

PREDICTION_STEP = 1e-3
"""In standard errors, for the slope of a prediction in a coefficient. Central differences then err by about 1e-6."""
