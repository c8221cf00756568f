"""Several channels of one detector: those that are combined into one, and companions that are measured beside it."""
