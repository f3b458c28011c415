"""Exact likelihoods and states for a scalar state, by the trapezoid rule (Kitagawa, 1987).

On a grid of N nodes a day, the model is a hidden Markov chain. The modules, in reading order:

    recursion    the forward and backward passes over such a chain, a block of days at a time
    chain        what the recursion asks of a model, and the grid
    gaussian     the chain of a Gaussian state
    moves        its moves, where they depend on the return
    scalar       the chain of any other scalar state, regimes included
    passes       the likelihood, its score and its error on one grid
    placement    where a grid lies
    refinement   the search for a grid on which that error is small enough
    derivatives  what JAX differentiates
    local        the fast form for a sampler
    states       the filter, the smoother and predictions
    bands        the volatility's mean and quantiles, from the nodes' probabilities
    paths        draws of the whole path
    engine       the method "quadrature"
"""

from jaxsv.engines.quadrature.engine import Quadrature, RoughGrid

__all__ = ["Quadrature", "RoughGrid"]
