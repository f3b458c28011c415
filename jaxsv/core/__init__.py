"""Exceptions, checks of arguments, type aliases and immutable specifications."""
