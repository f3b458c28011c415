"""What every call of the high-level API shares: settings, warnings, progress and files."""
