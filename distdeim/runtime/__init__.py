"""Dask, the chunked matrix, the memory budget, scratch space and paths."""
