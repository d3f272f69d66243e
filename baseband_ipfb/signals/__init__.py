"""Values that compute blocks of samples, and the one runner that drives them."""
