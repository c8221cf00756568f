"""Recordings, cleaned files and filter files."""
