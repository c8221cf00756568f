"""Held-out comparison, figures and the report."""
