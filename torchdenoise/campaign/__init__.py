"""Calibrating once, and turning many runs of many channels into one table of events."""
