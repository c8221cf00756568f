"""Plain functions on tensors. Time or frequency is the last axis."""
