"""Maximum likelihood by Newton's method, for an engine whose Hessian is cheap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsv.backend.control import host
from jaxsv.backend.programs import program
from jaxsv.engines.recursion_derivatives import Expansion, expand, in_blocks, loglik_expansion
from jaxsv.estimators.space import Space
from jaxsv.models.data import Data
from jaxsv.numerics.laws import Params
from jaxsv.numerics.newton import Local, Rules, descend
from jaxsv.numerics.optimize import Minimum

QUICK_TOLERANCES = 1e-9, 2e-3  # the second serves where the peak is a kink


def newton_search(space: Space, data: Data, x: Float[Array, " p"]) -> Minimum:
    """Search from x to full precision."""
    model: Any = space.model
    if not in_blocks(model):  # every row of padding would cost time
        data = data.trimmed()
    return host(_search(space, data, x))


@program
def _search(space: Space, data: Data, x: Float[Array, " p"]) -> Minimum:
    """The whole search is one program, because a step costs less than a call of a program."""
    rules = Rules(space.free, *space.ends(x.dtype), *QUICK_TOLERANCES)
    model: Any = space.model
    expansion = loglik_expansion(model, data)
    search = descend(lambda z, _: _local(space, expansion, z), space.fold(x), None, rules)
    return space.minimum(search.best, search.converged)


def _local(space: Space, expansion: Callable[[Params], Expansion], z: Float[Array, " p"]) -> Local:
    """The negative log-likelihood at z, with its gradient and its Hessian."""
    params = space.named(z)
    loglik, centre = expansion(params), ravel_pytree(params)[0]

    def quadratic(z: Float[Array, " p"]) -> Float[Array, ""]:
        """It has the same two derivatives, which the chain rule carries to z."""
        move = ravel_pytree(space.named(z))[0] - centre
        return -move @ (loglik.gradient + loglik.hessian @ move / 2)

    _, gradient, curvature = expand(quadratic, z)
    # The parameters are in range, so NaN can only follow a variance that left float's range.
    return Local(z, jnp.where(jnp.isnan(loglik.value), jnp.inf, -loglik.value), gradient, curvature)
