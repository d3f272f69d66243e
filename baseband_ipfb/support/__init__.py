"""Exact clocks, checks of arguments, tables and safe output files."""
