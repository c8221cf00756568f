"""Simulated scenes with known truth, written apart from the package. The experiments and the tests share them."""
