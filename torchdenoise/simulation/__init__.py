"""Simulated detectors whose true noise floor is known."""
