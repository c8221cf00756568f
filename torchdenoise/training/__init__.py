"""Gradient descent. The only importer of Lightning."""
