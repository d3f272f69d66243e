"""File-like streams: thin layers over a stateless "give me block i"."""
