"""What the numerical integrals of an error density share.

Each rule has a fixed number of nodes, placed by a fixed number of iterations. The integrals are
therefore continuous in their inputs, as an optimiser needs.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

from jaxsv.core.types import Params, Scalar
from jaxsv.numerics.special import fast_exp, fast_log

if TYPE_CHECKING:
    from jaxsv.distributions.errors.base import ErrorLaw


def own_params(distribution: "ErrorLaw", params: Params) -> Params:
    """The error distribution's parameters, selected from those of a model."""
    return {name: jnp.asarray(params[name]) for name in distribution.parameters}


def centre_and_width(
    distribution: "ErrorLaw", params: Params, like: Array
) -> tuple[Scalar, Scalar]:
    """The density's kink in the dtype of `like`, and the width of the density around it.

    The width is the standard deviation of a normal density that has the same height.
    """
    kink = jnp.asarray(distribution.kink(params), like.dtype)
    return kink, 0.4 * jnp.exp(-distribution.log_density(params, kink))


@functools.cache
def legendre(
    nodes: int, dtype: DTypeLike
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    x, weights = leggauss(nodes)
    return ((x + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def distance_to_drop(
    drop: Callable[[Array], Array], guess: Array, depth: float, steps: int
) -> Array:
    """Solve `drop(distance) = depth` approximately, from each guess, to find where a rule may end.

    `drop` is how far a log-density has fallen at a distance from a starting point. The solver takes
    `steps` Newton steps on log(drop) against log(distance), which is a straight line if the drop is
    a power of the distance.
    """

    def step(_: Array, distance: Array) -> Array:
        value, slope = jax.jvp(drop, (distance,), (distance,))
        value = jnp.maximum(value, 1e-3)
        # Where the density is already low and flat, the slope would give far too long a step.
        least = jnp.where(value > depth, 2, 0.2)
        move = -fast_log(value / depth) / jnp.maximum(slope / value, least.astype(value.dtype))
        return distance * fast_exp(jnp.clip(jnp.nan_to_num(move, nan=-5), -5, 5))

    return jax.lax.fori_loop(0, steps, step, guess)
