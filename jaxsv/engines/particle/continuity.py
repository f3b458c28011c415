"""Whether a model's draws move continuously with its parameters, at fixed random numbers.

Only then does a derivative through the draws estimate the score. A regime, or a jump that is picked
by comparing a uniform number with a probability, has a zero derivative that hides its effect.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PRNGKeyArray

from jaxsv.core.types import Params
from jaxsv.models.data import Day
from jaxsv.models.markov import Model

S = TypeVar("S")

STEPS = "floor", "ceil", "round", "sign", "rem"
VARIES, RANDOM = 1, 2  # flags: a value depends on the parameters or returns, or on the key


def is_continuous(model: Model, params: Params, dtype: Any) -> bool:
    """False if a draw compares or rounds a number that is both random and moved by a parameter.

    It reads the traced program, so it also refuses pieces that happen to join up, unless they sit
    inside a `jax.custom_jvp`.
    """

    def draw(key: PRNGKeyArray, observed: Array, y: Array, params: Params) -> Any:
        noise = jax.tree.map(lambda x: x[0], model.draw_noise(params, key, (1,)))
        return model.next_state(params, model.first_state(params, key), Day(y, observed, y), noise)

    shapes = (jax.ShapeDtypeStruct((), kind) for kind in (bool, dtype))
    traced = jax.make_jaxpr(draw)(jax.random.key(0), *shapes, params).jaxpr
    flags = [RANDOM, 0] + [VARIES] * (len(traced.invars) - 2)
    return not _jumps(traced, flags, [True] * len(traced.outvars))


def _jumps(jaxpr: Any, inputs: Sequence[int], wanted: Sequence[bool]) -> bool:
    """Whether a discontinuity reaches a wanted output, given the flags of the inputs."""
    needed = {id(var) for var, want in zip(jaxpr.outvars, wanted, strict=True) if want}
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in needed for var in equation.outvars):
            needed.update(map(id, equation.invars))
    flags = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        given, name = [flags.get(id(var), 0) for var in equation.invars], equation.primitive.name
        joint = max(given, default=0) | (VARIES in given)
        flags.update({id(var): joint for var in equation.outvars})
        used = [id(var) in needed for var in equation.outvars]
        if joint != VARIES | RANDOM or not any(used) or name.startswith("custom_"):
            continue
        if inner := list(core.jaxprs_in_params(equation.params)):
            found = any(
                _jumps(part, given, used)
                if name in ("jit", "pjit")
                else _jumps(part, [joint] * len(part.invars), [True] * len(part.outvars))
                for part in inner
            )
        else:
            discrete = any(map(_is_float, equation.invars)) > all(map(_is_float, equation.outvars))
            found = discrete or name in STEPS
        if found:
            return True
    return False


def _is_float(var: Any) -> bool:
    return bool(jnp.issubdtype(var.aval.dtype, jnp.floating))


def without_derivative(result: S, inputs: Any) -> S:
    """`result`, whose derivative in any of `inputs` is NaN."""
    leaves = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    poison = sum(_poison(x).sum() for x in leaves)
    return jax.tree.map(lambda x: x + poison, result)


@jax.custom_jvp
def _poison(x: Array) -> Array:
    return jnp.zeros_like(x)


_poison.defjvps(lambda tangent, value, x: tangent * jnp.nan)
