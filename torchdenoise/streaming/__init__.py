"""Cleaning data as it arrives."""
