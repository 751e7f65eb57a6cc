"""CUR from given rows and columns: its core, errors, refinement and rank for a tolerance."""
