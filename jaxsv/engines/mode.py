"""The posterior mode of the signal, and the Gaussian approximation around it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import select
from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.engines.gaussian import Posterior, Sites, condition, means
from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import days_of
from jaxsv.numerics.small import positive_part

MAX_STEPS = 300
MAX_HALVINGS = 30

Signal = Float[Array, "T k"]


def no_mode(model: GaussianStateModel, data: Data) -> Any:
    """The warm start of a search that has nothing to start from."""
    return np.full((len(data.y), outline(model).signal), np.nan, data.y.dtype)


def prior_signal(model: GaussianStateModel, params: Params, days: Day) -> Signal:
    """The prior mean of the signal."""
    dynamics = model.dynamics(params)
    level = (dynamics.level + days.shift)[:, None]
    return jnp.pad(level, ((0, 0), (0, len(dynamics.signal_matrix) - 1)))


def expand(model: GaussianStateModel, params: Params, days: Day, signal: Signal) -> Sites:
    """Each day's log-density, to second order about `signal`."""

    def one_day(day: Day, *s: Array) -> tuple[Array, Array, Array]:
        derivative = jax.value_and_grad(lambda s: model.log_signal(params, day, *s))
        (value, slope), second = jax.linearize(derivative, s)
        units = jnp.eye(len(s), dtype=signal.dtype)
        return value, jnp.stack(slope), -jnp.stack([jnp.stack(second(tuple(u))[1]) for u in units])

    return Sites(signal, *jax.vmap(one_day)(days, *signal.T))


def approximate(model: GaussianStateModel, params: Params, days: Day, signal: Signal) -> Posterior:
    """The Gaussian posterior under the expansion about `signal`. Its mean is a Newton step."""
    level = prior_signal(model, params, days)
    return condition(model.dynamics(params), level, expand(model, params, days, signal))


class _Search(NamedTuple):
    around: Signal  # where the next expansion is made
    signal: Signal
    shocks: Float[Array, " m+T*r"]
    height: Float[Array, ""]
    concave: Bool[Array, ""]  # whether the next step drops negative precisions
    found: Bool[Array, ""]
    steps: Int[Array, ""]


@program
def find_mode(model: GaussianStateModel, params: Params, data: Data, warm_start: Signal) -> Signal:
    """Maximise log p(y | signal) + log p(shocks) by Newton steps. NaN if they do not settle.

    The first expansion is about `warm_start`, a mode at nearby parameters, or the prior mean where
    that is NaN. Two safeguards make every step climb. Where the expansion is not a proper Gaussian,
    the step is taken again without its negative precisions; and a step is halved until it gains.
    The result carries no derivative: see `differentiable`.
    """
    params, data, warm_start = jax.lax.stop_gradient((params, data, warm_start))
    days, dynamics = days_of(model, params, data), model.dynamics(params)
    level = prior_signal(model, params, days)
    eps = jnp.finfo(level.dtype).eps

    def height(signal: Signal, shocks: Array) -> Array:
        fit = jax.vmap(partial(model.log_signal, params))(days, *signal.T)
        return fit.sum() - 0.5 * shocks @ shocks

    def step(search: _Search) -> _Search:
        sites = expand(model, params, days, search.around)
        precision = jnp.where(
            search.concave, jax.vmap(positive_part)(sites.precision), sites.precision
        )
        target = means(condition(dynamics, level, sites._replace(precision=precision)))
        distance = jnp.max(jnp.abs(target.signal - search.around))
        proper, near = jnp.isfinite(distance), distance < eps**0.25
        floor = search.height - 100 * eps * (len(level) + jnp.abs(search.height))

        def halve(trial: Any) -> Any:
            share = trial[0] / 2
            signal = search.signal + share * (target.signal - search.signal)
            shocks = search.shocks + share * (target.shocks - search.shocks)
            return share, signal, shocks, height(signal, shocks)

        def short(trial: Any) -> Array:
            return proper & ~(trial[3] >= floor) & (trial[0] > 0.5**MAX_HALVINGS)

        untried = jnp.asarray(2, level.dtype), search.signal, search.shocks, jnp.nan * floor
        share, *reached = jax.lax.while_loop(short, halve, untried)
        signal, shocks, value = select(reached[2] >= floor, reached, list(search[1:4]))
        around = jnp.where(proper | search.concave, signal, search.around)
        found = near & (share == 1) & ~search.concave
        return _Search(around, signal, shocks, value, ~proper, found, search.steps + 1)

    m, r = dynamics.impact.shape
    shocks = jnp.zeros(m + len(level) * r, level.dtype)
    around, no = jnp.where(jnp.isnan(warm_start), level, warm_start), jnp.bool_(False)
    start = _Search(around, level, shocks, height(level, shocks), no, no, jnp.int32(0))
    end = jax.lax.while_loop(lambda s: ~s.found & (s.steps < MAX_STEPS), step, start)
    return jnp.where(end.found, end.signal, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(model: GaussianStateModel, params: Params, data: Data, mode: Signal) -> Signal:
    """`mode`, with its derivatives of every order in the parameters and the data.

    A Newton step has a zero Jacobian at its fixed point, so the mode moves as the step does.
    """
    return mode


@differentiable.defjvp
def _(model: GaussianStateModel, primals: Any, tangents: Any) -> tuple[Signal, Signal]:
    mode = differentiable(model, *primals)

    def newton(params: Params, data: Data) -> Signal:
        return means(approximate(model, params, days_of(model, params, data), mode)).signal

    return mode, jax.jvp(newton, primals[:2], tangents[:2])[1]
