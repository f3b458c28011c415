"""The verbs of the high-level API."""
