"""Checks of what users pass, and the readers of their files."""
