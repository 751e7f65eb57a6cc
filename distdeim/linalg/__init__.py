"""Operators, QR factorizations, the range finder, the SVD and norms."""
