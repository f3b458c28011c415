"""Control flow that runs in Python on concrete values, and compiles under a transformation.

An algorithm written with these helpers, whose arithmetic sits in jitted functions, has two lives.
Called directly, Python drives it: each piece compiles once however many places call it, a branch
that is never taken never compiles, and an interrupt works. Under `jit`, `vmap` or `grad`, the same
code becomes one program.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

from jaxsv.backend.parallel import full_products

P = ParamSpec("P")
S = TypeVar("S")


with jax.core.eval_context():  # jaxsv may be imported while a function is being traced
    _OUTERMOST = get_opaque_trace_state()


def outside_transformations() -> bool:
    """Whether no JAX transformation is at work on this thread."""
    return bool(get_opaque_trace_state() == _OUTERMOST)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed."""
    if outside_transformations():
        return False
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
        if is_traced((args, kwargs)):
            return compiled(*args, **kwargs)
        with np.errstate(all="ignore"):  # as in a compiled program, NaN passes silently
            return driver(*args, **kwargs)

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
    return jax.lax.while_loop(running, lambda state: _typed_as(state, body(state)), state)


def branch(go: Any, if_true: Callable[..., S], if_false: Callable[..., S], *args: Any) -> S:
    """Call one of two cheap functions. Under a transformation both are computed."""
    if not is_traced(go):
        return (if_true if go else if_false)(*args)
    return select(go, if_true(*args), if_false(*args))


def when(go: Any, update: Callable[[S], S], state: S) -> S:
    """`update(state) if go else state`. Under `vmap` it is skipped when no element needs it."""
    if not is_traced(go):
        return update(state) if go else state

    def updated(state: S) -> S:
        return select(go, _typed_as(state, update(state)), state)

    return jax.lax.cond(any_element(go), updated, lambda state: state, state)


def call_if(go: Any, function: Callable[..., S], args: Any, otherwise: S, in_turn: bool) -> S:
    """`function(*args) if go else otherwise`, for a costly function that closes over no array.

    Under `vmap` it is skipped when no batch element needs it. With `in_turn`, the elements that do
    are computed one after another, so that the memory does not grow with the batch.
    """
    if not is_traced(go) and not go:
        return otherwise

    def plain(go: Any, args: Any, otherwise: S) -> S:
        return when(go, lambda _: function(*args), otherwise)

    if not (in_turn and is_traced((go, args))):
        return plain(go, args, otherwise)
    # `sequential_vmap` has no reverse mode, so derivatives are taken of the plain function.
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(plain))
    looped.defjvp(functools.partial(jax.jvp, plain))
    return looped(*jax.tree.map(jnp.asarray, (go, args, otherwise)))


def switch(
    index: Any, functions: Sequence[Callable[..., S]], args: Any, in_turn: Sequence[bool]
) -> S:
    """`functions[index](*args)`, with each function called as by `call_if`."""
    if not is_traced(index):
        return functions[index](*args)
    result = jax.tree.map(jnp.zeros_like, jax.eval_shape(functions[0], *args))
    for place, function in enumerate(functions):
        result = call_if(index == place, function, args, result, in_turn[place])
    return result


def best_in_turn(
    search: Callable[[Any, S], S],
    compare: Callable[[S, S], tuple[Any, Any]],
    nothing: S,
    least: int,
    most: int,
) -> S:
    """The best of `search(i, best so far)` for i = 0, 1, ..., over `least` to `most` of them.

    `compare(found, best)` says whether the new one wins, and whether the searches may end there.
    The first is compared with `nothing`, and wins in any case.
    """

    def body(state: tuple[S, Any, Any]) -> tuple[S, Any, Any]:
        best, i, _ = state
        found = search(i, best)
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
    return value if is_traced(value) else jax.tree_util.tree_map(np.asarray, value)


def _typed_as(old: S, new: S) -> S:
    """`new` in the types of `old`, since NumPy and JAX promote scalars differently."""

    def cast(old: Any, new: Any) -> Any:
        dtype = jnp.result_type(old)
        return new if jnp.result_type(new) == dtype else jnp.asarray(new, dtype)

    return jax.tree.map(cast, old, new)


@jax.custom_batching.custom_vmap
def any_element(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether it is set for any element of the batch."""
    return flag


@any_element.def_vmap
def _(size: int, batched: Any, flags: Bool[Array, " batch"]) -> tuple[Bool[Array, ""], bool]:
    return any_element(flags.any()), False
