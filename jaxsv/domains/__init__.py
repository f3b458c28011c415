"""The domains of parameters: their ranges, and their maps from unconstrained coordinates.

`scalar.py` has the base class, and the domains that constrain each element separately.
"""
