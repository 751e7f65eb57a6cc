"""The public functions. Each builds its options, and runs the problem that they pose."""
