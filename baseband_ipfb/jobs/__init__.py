"""Whole tasks that drive streams: writing, checking, finding fringes and simulating."""
