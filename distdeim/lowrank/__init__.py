"""The SVD solvers."""
