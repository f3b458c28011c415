"""A scan over a small carry whose derivative is one plain linear recursion.

XLA compiles a loop to a single CPU kernel only if its body is tiny. Differentiating `lax.scan` puts
residuals and parameter gradients inside the body, which then runs twenty times slower. Here every
day's derivatives are computed at once, outside the loop. In the parallel form that linear recursion
is an associative scan, and `recur_in_parallel` finds the values without a loop too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsv.backend.control import is_traced
from jaxsv.backend.parallel import is_parallel
from jaxsv.numerics.path_solvers import Path, State, affine_path
from jaxsv.numerics.scans import affine_scan
from jaxsv.numerics.small import mul

Carry = TypeVar("Carry")
Shared = TypeVar("Shared")
Inputs = TypeVar("Inputs")

LARGE = 90  # numbers in a carry, beyond which a Jacobian for every day costs more than it saves


@partial(jax.custom_jvp, nondiff_argnums=(0, 4))
def recur(
    step: Callable[[Any, Carry, Any], Carry], shared: Any, first: Carry, xs: Any, reverse: bool
) -> tuple[Carry, Carry]:
    """Iterate `carry = step(shared, carry, x)` along the leading axis of `xs`.

    Returns the last carry, and the stacked carries that went into each step. The step must close
    over no traced value.
    """
    return jax.lax.scan(lambda c, x: (step(shared, c, x), c), first, xs, reverse=reverse)


@recur.defjvp
def _(step: Any, reverse: bool, primals: Any, tangents: Any) -> Any:
    if len(ravel_pytree(primals[1])[0]) > LARGE:
        return jax.jvp(lambda *args: recur.fun(step, *args, reverse), primals, tangents)
    last, carries = recur(step, primals[0], primals[1], primals[2], reverse)
    return (last, carries), _tangents(step, reverse, primals, tangents, carries)


def recur_in_parallel(
    solver: Callable[[Shared, State, Inputs], Path],
    step: Callable[[Shared, State, Inputs], State],
    shared: Shared,
    first: State,
    xs: Inputs,
) -> tuple[State, Float[Array, "T m"]]:
    """`recur` forwards over a vector, which the parallel form leaves to `solver`.

    `solver(shared, first, xs)` gives the whole path of the same step, as those in `path_solvers`
    do. It is never differentiated, and it too must close over no traced value.
    """
    if is_parallel() and len(first) <= LARGE:
        return _solved(solver, step, shared, first, xs)
    return recur(step, shared, first, xs, False)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solved(
    solver: Callable[[Shared, State, Inputs], Path],
    step: Callable[[Shared, State, Inputs], State],
    shared: Shared,
    first: State,
    xs: Inputs,
) -> tuple[State, Float[Array, "T m"]]:
    path = solver(shared, first, xs)
    return path[-1], path[:-1]


@_solved.defjvp
def _(solver: Any, step: Any, primals: Any, tangents: Any) -> Any:
    last, carries = _solved(solver, step, *primals)
    return (last, carries), _tangents(step, False, primals, tangents, carries)


def _tangents(
    step: Callable[[Shared, Carry, Inputs], Carry],
    reverse: bool,
    primals: tuple[Shared, Carry, Inputs],
    tangents: tuple[Shared, Carry, Inputs],
    carries: Carry,
) -> tuple[Carry, Carry]:
    """The changes in the last carry and in the stacked carries, however those were found."""
    (shared, first, xs), (d_shared, d_first, d_xs) = primals, tangents
    unravel = ravel_pytree(first)[1]

    def flat_step(shared: Any, carry: Any, x: Any) -> Any:
        return ravel_pytree(step(shared, carry, x))[0]

    def linearise(carry: Any, x: Any, d_x: Any) -> Any:
        _, along = jax.linearize(lambda c: flat_step(shared, unravel(c), x), ravel_pytree(carry)[0])
        push = jax.jvp(lambda s, x: flat_step(s, carry, x), (shared, x), (d_shared, d_x))[1]
        return jax.vmap(along, out_axes=1)(jnp.eye(len(push), dtype=push.dtype)), push

    start, days = ravel_pytree(d_first)[0], jax.vmap(linearise)(carries, xs, d_xs)
    if is_parallel():
        d_last, d_carries = affine_scan(days[0], days[1], start, reverse)
    else:
        d_last, d_carries = jax.lax.scan(
            lambda d, day: (mul(day[0], d) + day[1], d), start, days, reverse=reverse
        )
    return unravel(d_last), jax.vmap(unravel)(d_carries)


def discounted_sums(
    values: Float[Array, " T"], rates: Float[np.ndarray, " k"]
) -> Float[Array, "k T"]:
    """For each rate r, the sums over s < t of r^(t - 1 - s) values[s].

    On concrete values, each pass of NumPy doubles the number of days in the sums.
    """
    if is_traced(values) and is_parallel():
        zero = jnp.zeros(1, values.dtype)
        paths = jax.vmap(lambda rate: affine_path(lambda x, new: rate * x + new, zero, values))
        return paths(rates)[:, :-1, 0]
    if is_traced(values):
        return jax.lax.scan(lambda x, new: (rates * x + new, x), 0 * rates, values)[1].T
    sums: Any = np.zeros((len(rates), len(values)), values.dtype)
    sums[:, 1:], days, rates = values[:-1], 1, rates[:, None]
    while days < len(values) and rates.max() > np.finfo(values.dtype).eps:
        sums[:, days:] += rates * sums[:, :-days]
        days, rates = 2 * days, rates**2
    return sums


def linear_recursion(
    matrices: Float[Array, "T m m"], pushes: Float[Array, "T m S"], first: Float[Array, "m S"]
) -> Float[Array, "T m S"]:
    """x[0] to x[T-1] of x[t+1] = matrices[t] @ x[t] + pushes[t]."""
    if is_parallel():
        return affine_scan(matrices, pushes, first)[1]
    return _by_days(matrices, pushes, first)


@jax.custom_jvp
def _by_days(matrices: Array, pushes: Array, first: Array) -> Array:
    return _linear_scan(matrices, pushes, first)


def _linear_scan(matrices: Array, pushes: Array, first: Array) -> Array:
    return jax.lax.scan(lambda x, day: (day[0] @ x + day[1], x), first, (matrices, pushes))[1]


@_by_days.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    states = _by_days(*primals)
    return states, _linear_scan(primals[0], tangents[0] @ states + tangents[1], tangents[2])
