"""Optimisers of a function of a flat vector. They know no model."""
