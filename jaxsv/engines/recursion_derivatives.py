"""The gradient and the Hessian of a known-state model's log-likelihood, in blocks of days.

The log-likelihood is the sum of l[t](theta, x[t]), where x[t+1] = f[t](theta, x[t]). This is the
second-order adjoint method. With A[t] = df[t]/dx, one pass runs forwards and one backwards:

    S[t+1] = A[t] S[t] + df[t]/dtheta        the sensitivities, dx[t]/dtheta
    a[t]   = A[t]' a[t+1] + dl[t]/dx         the adjoints, which are zero after the last day

Hold the adjoints fixed in L = a[0]' x[0](theta) + the sum of (l[t] + a[t+1]' f[t])(theta, x[t]).
The gradient is then the partial derivative of L in theta, and the Hessian is the second derivative
of L along (theta + d, x[t] + S[t] d). No day of L depends on another, so JAX differentiates no
loop, and both passes can skip the blocks of padding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.padding import BLOCK_DAYS
from jaxsv.backend.parallel import is_parallel
from jaxsv.core.types import Params
from jaxsv.engines.recursion import daily
from jaxsv.models.data import Data, Day, observed_mean
from jaxsv.models.known_state import KnownStateModel
from jaxsv.models.markov import schedule_of

Tree = TypeVar("Tree")
Theta = Float[Array, " q"]  # the parameters' values, in the order of `ravel_pytree`
States = Float[Array, "m B"]  # the days are on the last axis, along which XLA vectorises

BLOCK = 4 * BLOCK_DAYS  # a day costs so little that shorter blocks lose to the loop's overhead


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    hessian: Float[Array, "q q"]


def expand(function: Callable[[Theta], Float[Array, ""]], point: Theta) -> Expansion:
    """Differentiate a scalar function twice."""

    def slope(x: Theta) -> tuple[Theta, tuple[Float[Array, ""], Theta]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return Expansion(value, gradient, hessian)


def in_blocks(model: KnownStateModel) -> bool:
    """Whether `loglik_expansion` skips the padding.

    A GPU takes all days at once. So does a mean with lags, as a missing lag ties the days together.
    """
    return not (is_parallel() or model.mean_equation.lags)


def loglik_expansion(model: KnownStateModel, data: Data) -> Callable[[Params], Expansion]:
    """The function that gives the log-likelihood and its derivatives in the parameters' values."""
    blocks = _split(data) if in_blocks(model) else None

    def at(params: Params) -> Expansion:
        theta, unravel = ravel_pytree(params)
        if blocks is None:
            return expand(lambda theta: daily(model, unravel(theta), data)[1].sum(), theta)
        return _two_passes(model, unravel, theta, data, blocks)

    return at


class _Block(NamedTuple):
    """Consecutive days, and the terms l and f of all of them at once."""

    model: KnownStateModel
    unravel: Callable[[Theta], Params]
    data: Data
    stand_in: Float[Array, ""]  # for the return of a missing day, which counts for nothing

    def days(self, params: Params) -> Day:
        (schedule, shift), observed = schedule_of(self.model, params, self.data), self.data.observed
        residuals = schedule.residuals(self.data.y, observed)
        return Day(jnp.where(observed, residuals, self.stand_in), observed, shift)

    def loglik(self, theta: Theta, states: States) -> Float[Array, ""]:
        days = self.days(params := self.unravel(theta))
        h = jax.vmap(partial(self.model.log_variance, params), (1, 0))(states, days)
        h = jnp.where(days.observed, h, 0)
        return jax.vmap(partial(self.model.log_day, params))(days, h).sum()

    def following(self, theta: Theta, states: States) -> States:
        """Each day's next state. It is zero in the padding, where it could otherwise overflow."""
        params = self.unravel(theta)
        step = jax.vmap(partial(self.model.next_state, params), (1, 0, None), 1)
        return jnp.where(self.inside, step(states, self.days(params), None), 0)

    def slopes(self, theta: Theta, states: States) -> Float[Array, "m m B"]:
        """The derivative of element j of the next state in element i of the state, at [i, j]."""
        zero = jnp.zeros_like(states[:, 0])
        return _jacobian(lambda d: self.following(theta, states + d[:, None]), zero)

    @property
    def inside(self) -> Bool[Array, " B"]:
        return jnp.arange(len(self.data.y)) < self.data.length


def _two_passes(
    model: KnownStateModel,
    unravel: Callable[[Theta], Params],
    theta: Theta,
    data: Data,
    blocks: tuple[Data, Float[Array, ""]],
) -> Expansion:
    (stacked, stand_in), params, q = blocks, unravel(theta), len(theta)
    count, size = stacked.y.shape
    used = (data.length + size - 1) // size

    def first(theta: Theta) -> Float[Array, " m"]:
        params = unravel(theta)
        return model.initial_state(
            params, _Block(model, unravel, data, stand_in).days(params), data.opening
        )

    def forward(b: Int[Array, ""], carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        (state, sensitivity, stored), block = (
            carry,
            _Block(model, unravel, _at(stacked, b), stand_in),
        )
        last, states = model.advance(params, state, block.days(params))
        states = jnp.where(block.inside, states.T, state[:, None])
        pushes = _jacobian(lambda theta: block.following(theta, states), theta)
        slopes = block.slopes(theta, states)
        sensitivity, sensitivities = _recursion(slopes, pushes, sensitivity, reverse=False)
        store = partial(jax.lax.dynamic_update_index_in_dim, index=b, axis=0)
        return last, sensitivity, jax.tree.map(store, stored, (states, sensitivities))

    def backward(i: Int[Array, ""], carry: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        (adjoint, total), (rows, (states, sensitivities)) = (
            carry,
            _at((stacked, stored), used - 1 - i),
        )
        block, unit = _Block(model, unravel, rows, stand_in), jnp.eye(q, dtype=theta.dtype)

        def along(function: Callable[[Theta, States], Float[Array, ""]]) -> tuple[Any, Any]:
            """The value and both partial derivatives, and their change along each direction."""
            jvp = partial(jax.jvp, jax.value_and_grad(function, (0, 1)), (theta, states))
            return jax.vmap(jvp, out_axes=(None, 0))((unit, sensitivities))

        (value, (gradient, pulls)), (_, bends) = along(block.loglik)
        transposed = block.slopes(theta, states).swapaxes(0, 1)
        adjoint, adjoints = _recursion(transposed, pulls, adjoint, reverse=True)
        (_, (carried, _)), (_, more) = along(lambda *at: jnp.sum(adjoints * block.following(*at)))
        direct, by_state = jax.tree.map(jnp.add, bends, more)
        hessian = direct + by_state.reshape(q, -1) @ sensitivities.reshape(q, -1).T
        return adjoint, jax.tree.map(jnp.add, total, Expansion(value, gradient + carried, hessian))

    state, pull = jax.vjp(first, theta)
    m, zeros = len(state), partial(jnp.zeros, dtype=theta.dtype)
    sensitivity = jax.vmap(pull, out_axes=1)(jnp.eye(m, dtype=theta.dtype))[0]
    blank = zeros((count, m, size)), zeros((count, q, m, size))
    stored = jax.lax.fori_loop(0, used, forward, (state, sensitivity, blank))[2]
    nothing = Expansion(zeros(()), zeros(q), zeros((q, q)))
    adjoint, total = jax.lax.fori_loop(0, used, backward, (zeros(m), nothing))
    hessian = expand(lambda theta: adjoint @ first(theta), theta).hessian
    return Expansion(total.value, total.gradient + sensitivity @ adjoint, total.hessian + hessian)


def _split(data: Data) -> tuple[Data, Float[Array, ""]]:
    """The series as a stack of blocks of one size, and the typical size of its returns."""
    count = -(-len(data.y) // BLOCK)
    size = -(-len(data.y) // count)

    def split(x: Float[Array, "T *k"] | None, padding: float) -> Any:
        if x is None:
            return None
        widths = [(0, count * size - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, constant_values=padding).reshape(count, size, *x.shape[1:])

    lengths = data.length - size * np.arange(count, dtype=np.int32)
    stacked = Data(split(data.y, np.nan), lengths, split(data.x_mean, 0), split(data.x_vol, 0))
    return stacked, jnp.nan_to_num(observed_mean(jnp.abs(data.y)), nan=1.0)


def _jacobian(
    function: Callable[[Array], Array], point: Float[Array, " n"]
) -> Float[Array, "n m B"]:
    """`jax.jacfwd`, with the direction on the first axis, so that the days stay on the last."""
    directions = jnp.eye(len(point), dtype=point.dtype)
    return jax.vmap(lambda d: jax.jvp(function, (point,), (d,))[1])(directions)


def _at(stacked: Tree, i: Int[Array, ""], axis: int = 0) -> Tree:
    """The entry i of every array, without the check for a negative index."""
    take = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda x: take(x, i, axis % x.ndim), stacked)


def _recursion(
    matrices: Float[Array, "m m B"],
    pushes: Float[Array, "*q m B"],
    first: Float[Array, "*q m"],
    reverse: bool,
) -> tuple[Float[Array, "*q m"], Float[Array, "*q m B"]]:
    """Iterate x = x @ matrices[t] + pushes[t]. Return the last x, and the x that each day got."""
    size = pushes.shape[-1]

    def step(i: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, xs), t = carry, size - 1 - i if reverse else i
        matrix, push = _at((matrices, pushes), t, -1)
        xs = jax.lax.dynamic_update_index_in_dim(
            xs, x, t, xs.ndim - 1, allow_negative_indices=False
        )
        return sum((x[..., k, None] * row for k, row in enumerate(matrix)), push), xs

    return jax.lax.fori_loop(0, size, step, (first, jnp.zeros_like(pushes)))
