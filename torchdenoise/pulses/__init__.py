"""Trigger, template, optimal filter and calibration."""
