"""What the verbs return: fits, posteriors and backtests, with their tables and storage."""
