"""Estimators that bring a model's moments close to the data's, and need no likelihood."""
