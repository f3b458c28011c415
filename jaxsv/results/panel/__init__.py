"""The front door for several series at once."""
