"""Paths, URLs and atomic writes."""
