"""Maximum likelihood by Newton's method, for an engine whose Hessian is cheap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxsv.backend.control import host
from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.engines.recursion_derivatives import Expansion, expand, in_blocks, loglik_expansion
from jaxsv.models.data import Data
from jaxsv.models.space import Space
from jaxsv.optimize.newton import Descent, Local, Rules, descend, unbegun
from jaxsv.optimize.quasi_newton import Minimum

TOLERANCE, ENOUGH = 1e-9, 2e-3  # the second serves where the peak is a kink
STALLED = 1e-5  # a search whose trust radius has fallen below this can move in no direction


def newton_search(space: Space, data: Data, x: Float[Array, " p"], rough: bool) -> Minimum:
    """Search from x to full precision, or if `rough` only until little is left to gain."""
    model: Any = space.model
    if not in_blocks(model):  # every row of padding would cost time
        data = data.trimmed()
    return host(_search(space, data, x, x.dtype.type(ENOUGH if rough else TOLERANCE)))


@program
def _search(space: Space, data: Data, x: Float[Array, " p"], tolerance: float) -> Minimum:
    """The whole search is one program, because a step costs less than a call of a program."""
    rules = Rules(space.free, *space.ends(x.dtype), tolerance, ENOUGH)
    model: Any = space.model
    expansion = loglik_expansion(model, data)

    def search(z: Float[Array, " p"], free: Bool[Array, " p"]) -> Descent:
        return descend(lambda z, _: _local(space, expansion, z), z, None, rules._replace(free=free))

    if model.smooth:
        found = search(space.fold(x), space.free)
        return space.minimum(found.best, found.converged)

    # The likelihood may have a cusp wherever a residual is zero, and Newton's method stalls at a
    # cusp that is a local maximum. A second search then optimises the other parameters, with those
    # of the mean fixed. The gradient and curvature of the mean parameters are reported as zero.
    names = *model.mean_equation.parameters, "beta_mean", "premium"
    others = ~space.layout.owners[np.isin(list(space.layout.slices), names)].any(0)

    def again(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        last, searches = state
        return search(last.best.z, space.free & (others | (searches == 0))), searches + 1

    def stalled(state: tuple[Descent, Array]) -> Bool[Array, ""]:
        last, searches = state
        return (searches == 0) | ((searches == 1) & ~last.converged & (last.radius < STALLED))

    found, searches = jax.lax.while_loop(
        stalled, again, (unbegun(space.fold(x), None), jnp.int32(0))
    )
    kept = others | (searches == 1)
    best = found.best._replace(
        gradient=jnp.where(kept, found.best.gradient, 0),
        curvature=jnp.where(kept & kept[:, None], found.best.curvature, 0),
    )
    return space.minimum(best, found.converged)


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
