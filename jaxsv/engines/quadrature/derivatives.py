"""Rules that let JAX differentiate a quadrature likelihood without differentiating the search.

The search for the grid has already computed the gradient, so a first derivative costs nothing more.
A second derivative differentiates one more `score_pass`, with the grid held fixed.
"""

import jax
import jax.numpy as jnp

from jaxsv.core.types import Scalar
from jaxsv.engines.quadrature.passes import Gradient, score_pass
from jaxsv.engines.quadrature.problem import Problem, Solution

Arguments = tuple[Problem, Solution]


@jax.custom_jvp
def differentiable_value(problem: Problem, solution: Solution) -> Scalar:
    """`solution.value`, as a differentiable function of the problem's parameters and data."""
    return solution.value


@differentiable_value.defjvp
def _value_jvp(primals: Arguments, tangents: Arguments) -> tuple[Scalar, Scalar]:
    (problem, solution), (d_problem, _) = primals, tangents
    direction = Gradient.variables(problem.hmms[0], d_problem.params, d_problem.data)
    products = jax.tree.map(lambda a, b: jnp.sum(a * b), _gradient(problem, solution), direction)
    return differentiable_value(problem, solution), jax.tree.reduce(jnp.add, products)


@jax.custom_jvp
def _gradient(problem: Problem, solution: Solution) -> Gradient:
    return solution.gradient


@_gradient.defjvp
def _gradient_jvp(primals: Arguments, tangents: Arguments) -> tuple[Gradient, Gradient]:
    problem, solution = primals

    def gradient(varied: Problem) -> Gradient:
        return varied.run(score_pass, solution.hmm_index, solution.grid, problem.tolerance).gradient

    return jax.jvp(gradient, (problem,), tangents[:1])
