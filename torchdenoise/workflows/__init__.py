"""The calls that both compute and make a page."""
