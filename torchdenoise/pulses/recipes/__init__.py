"""Fixing what one run has taught about a detector's pulses, and measuring other runs with it."""
