"""Where sensors go, and the Gaussian estimate of a field from their readings."""
