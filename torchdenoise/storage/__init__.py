"""Filters, stream state and exports as files."""
