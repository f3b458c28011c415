"""The derivatives that JAX takes of a quadrature likelihood.

The search for the grid has already computed the gradient, so a first derivative costs nothing more.
A second derivative differentiates one more pass on the same grid.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.core.types import Scalar
from jaxsv.engines.quadrature.passes import Gradient, scored
from jaxsv.engines.quadrature.refinement import Outcome, Problem


@jax.custom_jvp
def differentiable_value(problem: Problem, found: Outcome) -> Scalar:
    """`found.value`, as a function of the problem's parameters and data."""
    return found.value


@differentiable_value.defjvp
def _(primals: tuple[Problem, Outcome], tangents: tuple[Problem, Any]) -> tuple[Scalar, Scalar]:
    change = Gradient.arguments(primals[0].chains[0], tangents[0].params, tangents[0].data)
    products = jax.tree.map(lambda a, b: jnp.sum(a * b), _gradient(*primals), change)
    return differentiable_value(*primals), jax.tree.reduce(jnp.add, products)


@jax.custom_jvp
def _gradient(problem: Problem, found: Outcome) -> Gradient:
    return found.gradient


@_gradient.defjvp
def _(primals: tuple[Problem, Outcome], tangents: tuple[Problem, Any]) -> tuple[Gradient, Gradient]:
    problem, found = primals

    def gradient(moved: Problem) -> Gradient:
        return moved.run(scored, found.chain, found.grid, problem.tolerance).gradient

    return jax.jvp(gradient, (problem,), tangents[:1])
