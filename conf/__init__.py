"""Hydra configuration, installed as ``torchdenoise.conf``."""
