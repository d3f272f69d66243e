"""File-like streams: baseband's protocol over a stateless "give me block i"."""
