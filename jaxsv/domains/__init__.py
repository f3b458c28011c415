"""The ranges of parameters, and their maps to unconstrained coordinates."""
