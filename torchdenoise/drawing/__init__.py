"""Charts, and those that need only a filter."""
