"""The raw material of traces: eigenvalues, Krylov spaces and exact powers."""
