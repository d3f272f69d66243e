"""Signals, which say how to compute each block of their samples and what it lacks."""
