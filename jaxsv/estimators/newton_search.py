"""Maximum likelihood by Newton's method, for an engine whose Hessian is cheap."""

from typing import Any

import jax
from jaxtyping import Array

from jaxsv.backend.programs import heavy, program
from jaxsv.engines.base import Engine
from jaxsv.estimators.space import Space
from jaxsv.models.data import Data
from jaxsv.numerics.newton import Local, Rules, descend
from jaxsv.numerics.optimize import Minimum

QUICK_TOLERANCES = 1e-9, 2e-3  # the second serves where the peak is a kink


@program
@heavy
def newton_search(engine: Engine, space: Space, data: Data, x: Array, guide: Any) -> Minimum:
    """A whole search in one program, to full precision."""

    def loss(z: Array) -> Array:
        return -engine.evaluate(space.model, space.named(z), data, guide).value

    def slope(z: Array) -> tuple[Array, Any]:
        value, gradient = jax.value_and_grad(loss)(z)
        return gradient, (value, gradient)

    def local(z: Array, _: None) -> Local:
        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(z)
        return Local(z, value, gradient, curvature)

    rules = Rules(space.free, *space.ends(x.dtype), *QUICK_TOLERANCES)
    search = descend(local, space.fold(x), None, rules)
    return space.minimum(search.best, search.converged)
