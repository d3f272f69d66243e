"""Whole tasks that drive streams: write, check and simulate."""
