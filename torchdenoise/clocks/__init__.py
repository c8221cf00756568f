"""Sensors on another digitiser: finding their offset and drift from the data."""
