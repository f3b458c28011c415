"""Calibration, recovery of known parameters, and numerical error."""
