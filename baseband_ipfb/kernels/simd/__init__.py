"""Short vectors for compiled loops, and the FFTs that are made of them."""
