"""Control flow that runs in Python on concrete values, and compiles under a transformation.

An algorithm written with these helpers, whose arithmetic sits in jitted functions, has two lives.
Called directly, Python drives it: each piece compiles once however many places call it, a branch
that is never taken never compiles, and an interrupt works. Under `jit`, `vmap` or `grad`, the same
code becomes one program.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsv.backend.parallel import full_products

P = ParamSpec("P")
S = TypeVar("S")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(values) else np


def staged(driver: Callable[P, S]) -> Callable[P, S]:
    """Jit `driver` when an argument is traced, so that `grad` and `vmap` also compile it once.

    The arguments that are annotated as `str` are static.
    """
    words = [name for name, kind in inspect.get_annotations(driver).items() if kind is str]
    compiled = jax.jit(driver, static_argnames=words)

    @functools.wraps(driver)
    def run(*args: P.args, **kwargs: P.kwargs) -> S:
        return (compiled if is_traced((args, kwargs)) else driver)(*args, **kwargs)

    return full_products(run)


def while_loop(running: Callable[[S], Any], body: Callable[[S], S], state: S) -> S:
    """`lax.while_loop`, run in Python for as long as the state is concrete."""
    while not is_traced(state):
        go = running(state)
        if is_traced(go):
            break
        if not go:
            return state
        state = body(state)
    return jax.lax.while_loop(running, body, state)


def when(go: Any, update: Callable[[S], S], state: S) -> S:
    """`update(state) if go else state`. Under `vmap` it is skipped when no lane needs it."""
    if not is_traced(go):
        return update(state) if go else state
    return jax.lax.cond(_any_lane(go), lambda s: select(go, update(s), s), lambda s: s, state)


def best_in_turn(
    search: Callable[[Any], S],
    compare: Callable[[S, S], tuple[Any, Any]],
    nothing: S,
    least: int,
    most: int,
) -> S:
    """The best of `search(0)`, `search(1)` and so on, over `least` to `most` of them.

    `compare(found, best)` says whether the new one wins, and whether the searches may end there.
    The first is compared with `nothing`, and wins in any case.
    """

    def body(state: tuple[S, Any, Any]) -> tuple[S, Any, Any]:
        best, i, _ = state
        found = search(i)
        wins, enough = host(compare(found, best))
        best = when(wins | (i == 0), lambda _: found, best)
        return best, i + 1, (i + 1 < most) & ~(enough & (i + 1 >= least))

    return while_loop(lambda state: state[2], body, (nothing, np.int32(0), np.True_))[0]


def row(rows: Any, i: Any) -> Any:
    """`rows[i]`, on the host where both are concrete."""
    return jnp.asarray(rows)[i] if is_traced(i) else host(rows)[i]


def select(choose: Any, if_true: S, if_false: S) -> S:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(choose, a, b), if_true, if_false)


def host(value: Any) -> Any:
    """Concrete values as NumPy arrays, so that logic on them compiles nothing."""
    leaves, structure = jax.tree.flatten(value)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return value if traced else jax.tree.unflatten(structure, map(np.asarray, leaves))


@jax.custom_batching.custom_vmap
def _any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_any_lane.def_vmap
def _(size: int, batched: Any, flags: Bool[Array, " lanes"]) -> tuple[Bool[Array, ""], bool]:
    return _any_lane(flags.any()), False
