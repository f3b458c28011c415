"""Estimators: from engines to parameters."""
