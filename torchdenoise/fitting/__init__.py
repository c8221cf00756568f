"""A whole fit: the choice of solver and of window."""
