"""The distributions of a return's error, and those that serve as priors."""
