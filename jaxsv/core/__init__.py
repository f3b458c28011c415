"""Errors, checks of arguments, and immutable specifications."""
