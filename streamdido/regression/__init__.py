"""Online DIDO regression: running co-moments, solvers, inference and the river estimators."""
