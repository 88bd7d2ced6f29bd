"""The thresholds and budgets of the estimators, each with its reason."""

# Collinearity

ROUNDING = 1e-13
"""Variation below this share of a column's size is rounding error."""

REDUNDANT = 1e-9
"""An instrument or a moment that adds less than this to the others is left out."""

# The likelihood and its covariance

MOST_REFINEMENTS = 80
"""Rounds of optimising and sharpening the spectra: enough for two of them to use all their anchors."""

PROFILE_EDGE = 1 - 1e-5
"""The search stays this far inside a parameter's range, where the likelihood is finite."""

# Distance decay

LOWEST_RHO = -1.0
"""As the weights of all pairs become equal, the likelihood grows without limit towards ρ = −(n − 1)."""

# Dynamic panels

WEAK_INSTRUMENTS = 10
"""Staiger and Stock's (1997) bound on the first-stage F, here that of the worst-explained combination."""

SETTLED_STEP = 1e-6
"""A step this small, in coefficients of variables of unit length, ends a search."""

# Checks of assumptions

CHECK_LEVEL = 0.004
"""The chance that the check of one assumption sees a failure that is not there. A panel has three or four."""

FITTED_EXACTLY = 0.01
"""A cell whose residual keeps less of its error's variance is left out, as the only member of a dummy is."""

# The recentred score

GAP_CONTRACT = 0.1
"""Probing the projection off absorbed effects and gaps may move an estimate by this many standard errors."""

EXACT_VARIANCE_ENTRIES = 2_500_000
"""Up to this many entries, the trace in a score's variance is exact."""

VARIANCE_PROBE_ENTRIES = 1_000_000
"""A larger trace in a score's variance has so many probed entries, for a relative error of about 0.2%."""
