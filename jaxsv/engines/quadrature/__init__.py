"""Exact likelihoods and states for a scalar state, by the trapezoid rule.

A Gaussian state gets a small window of nodes that follows its mode. Any other gets one fixed grid.
"""

from jaxsv.engines.quadrature.fixed import FixedQuadrature
from jaxsv.engines.quadrature.following import Quadrature

__all__ = ["FixedQuadrature", "Quadrature"]
