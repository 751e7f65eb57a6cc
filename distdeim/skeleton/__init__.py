"""The skeleton of a CUR factorization: picking its rows and columns, and its core matrix."""
