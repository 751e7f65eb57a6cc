"""Labels and coordinates: what they mean, and how an argument is matched to a matrix by them."""
