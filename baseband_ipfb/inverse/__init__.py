"""From a recording and a bank to solvers: bins, levels, strategies and diagnosis."""
