"""Checks on a GPU, and counts from its compiler."""
