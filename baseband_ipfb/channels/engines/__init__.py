"""The ways of computing new channels. All give the same channels, at different costs."""
