"""Figures of merit on held-out data. Nothing here draws."""
