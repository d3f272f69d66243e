"""What runs signals: the runner, its caches, its threads, and the subtotals of long means."""
