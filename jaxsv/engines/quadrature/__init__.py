"""Exact likelihoods and states for a scalar state, by the trapezoid rule."""

from jaxsv.engines.quadrature.engine import Quadrature

__all__ = ["Quadrature"]
