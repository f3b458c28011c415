"""The method of scoring for a noisy log-likelihood, after Berndt, Hall, Hall and Hausman (1974).

A round estimates each day's score twice, from independent runs of a filter. With S1 and S2 the
(p, T) matrices of centred scores, the information is estimated by

    I = (S1 S2' + S2 S1') / 2,

which the filter's noise does not bias. The gradient g is the sum of the scores over the days, and
the step is I^-1 g. Here g is the mean of the two runs' gradients, and half their difference has the
same variance, so it measures the noise of the step. Once the steps are no longer than their noise,
the k-th further step is divided by k, which averages that noise away. Where I overstates the
curvature, the steps are too short. So k stays at 1 or 2 for as long as the gradient points along
the last step (Kesten, 1958).

The steps use a moving average of I, in which the newest round has the weight 1 / (k + 2). That
keeps a share of the first rounds, where I can be very different. So the standard errors use the
plain mean of I over the last unbroken run of small steps.

Scores are measured along axes about a standard error long, which also bound the step. A filter that
can be differentiated gives them in two runs (`by_derivatives`). Any other is run twice at each of
the points `x +- axes[i]` (`by_differences`), which is 4 p runs against the 4 p^2 of
`response_surface.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsv.backend.control import host, select, while_loop
from jaxsv.backend.programs import program
from jaxsv.core.types import Scalar
from jaxsv.optimize.base import MAX_MOVE, Flag, Mask, Matrix, Minimum, Vector, stationary_point
from jaxsv.optimize.response_surface import DEFAULT_AXIS, axes_of

# The range of the squared length of an axis, in standard errors. Noisier values need longer axes.
TARGET_CURVATURES = 1.5, 4.0
MAX_STEP = 4.0  # in units of the axes
AVERAGED_ROUNDS, MAX_ROUNDS = 5, 40
MAX_FALL = 6.0  # a step that lowers the log-likelihood by more than this is halved
MIN_CURVATURE = 0.3  # a step divides by at least this share of the target curvature
MAX_NOISE = 2.0  # the largest usable standard error of one run

# (x, key) -> the daily terms of the log-likelihood, and the standard error of their sum
Filter = Callable[[Vector, PRNGKeyArray], tuple[Float[Array, " T"], Scalar]]


class Round(NamedTuple):
    """What one round measures. Gradients and scores are along the axes."""

    logliks: Float[Array, " runs"]  # of each run, and zero for one that was not needed
    errors: Float[Array, " runs"]  # their standard errors, likewise
    runs: Scalar  # the number that were made
    gradients: Float[Array, "2 p"]  # two independent estimates
    scores: Float[Array, "2 p T"]


Objective = Callable[[Vector, Matrix, PRNGKeyArray], Round]  # of x, the axes and a key


def by_derivatives(run: Filter, x: Vector, axes: Matrix, key: PRNGKeyArray) -> Round:
    """Measure a round with a filter whose terms have the daily scores as their derivatives."""

    def once(key: PRNGKeyArray) -> tuple[Scalar, Scalar, Float[Array, "p T"]]:
        along = partial(jax.jvp, lambda x: run(x, key), (x,), has_aux=True)
        terms, scores, error = jax.vmap(lambda axis: along((axis,)), out_axes=(None, 0, None))(axes)
        return terms.sum(), error, scores

    logliks, errors, scores = jax.lax.map(once, jax.random.split(key))
    return Round(logliks, errors, jnp.asarray(2, x.dtype), scores.sum(-1), scores)


def by_differences(run: Filter, x: Vector, axes: Matrix, key: PRNGKeyArray) -> Round:
    """Measure a round by central differences. An axis of length zero is skipped."""
    moves = jnp.vstack([axes, -axes] * 2)

    def once(inputs: tuple[Vector, PRNGKeyArray]) -> tuple[Float[Array, " T"], Scalar]:
        move, key = inputs
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, x, key))
        return jax.lax.cond(move.any(), lambda: run(x + move, key), lambda: blank)

    terms, errors = jax.lax.map(once, (moves, jax.random.split(key, len(moves))))
    logliks, runs = terms.sum(1), moves.any(1).sum(dtype=x.dtype)
    values = _without_bias(logliks, errors).reshape(2, 2, -1)
    terms = terms.reshape(*values.shape, -1)
    gradients = (values[:, 0] - values[:, 1]) / 2
    return Round(logliks, errors, runs, gradients, (terms[:, 0] - terms[:, 1]) / 2)


def _without_bias(logliks: Array, errors: Array) -> Array:
    """The log of an unbiased estimate is too low by half its variance, which varies with x."""
    return logliks + jnp.minimum(errors, MAX_NOISE) ** 2 / 2


class _State(NamedTuple):
    x: Vector
    axes: Matrix  # symmetric, and zero for a fixed coordinate
    last_x: Vector  # the last centre that was accepted
    loglik: Scalar  # the mean log-likelihood around that centre
    information: Matrix  # the moving average of I, for the steps
    reported_information: Matrix  # its mean over the run below, for the standard errors
    run_length: Int[Array, ""]  # the length of the last unbroken run of small steps
    error: Scalar  # the standard error of one run
    small_steps: Int[Array, ""]  # k, which is 0 unless the last step was within its noise
    rounds: Int[Array, ""]


def minimize(
    objective: Objective, start: Minimum, free: Mask, key: PRNGKeyArray
) -> tuple[Minimum, None]:
    """Minimise the negative log-likelihood over the `free` coordinates.

    The result's Hessian is the information I. Its point is not `usable` if the filter is too noisy.
    """

    def is_running(state: _State) -> Flag:
        state = host(state)
        unfinished = (state.small_steps < AVERAGED_ROUNDS) & (state.rounds < MAX_ROUNDS)
        return unfinished & state.axes.any()

    def one_round(state: _State) -> _State:
        return _review(state, objective(state.x, state.axes, _key_of(state, key)), free)

    final = host(while_loop(is_running, one_round, _initial_state(start.point.x, free)))
    converged = (final.small_steps == AVERAGED_ROUNDS) | (final.rounds == 0)
    point = stationary_point(final.x, -final.loglik, usable=final.error < MAX_NOISE)
    return Minimum(point, final.reported_information, converged), None


@program
def _initial_state(x: Vector, free: Mask) -> _State:
    axes, zero = DEFAULT_AXIS / 2 * jnp.diag(free).astype(x.dtype), jnp.zeros((), x.dtype)
    none = jnp.int32(0)
    return _State(x, axes, x, zero - jnp.inf, 0 * axes, 0 * axes, none, zero, none, none)


@program
def _key_of(state: _State, key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.fold_in(key, state.rounds)


@program
def _review(state: _State, measured: Round, free: Mask) -> _State:
    """Estimate the gradient and the information after a round, and take a step."""
    logliks, errors, runs, gradients, scores = measured
    gradient, half_difference = gradients.mean(0), (gradients[0] - gradients[1]) / 2
    loglik, error = _without_bias(logliks, errors).sum() / runs, jnp.sqrt(jnp.sum(errors**2) / runs)
    scores, fixed = scores - scores.mean(-1, keepdims=True), jnp.diag(~free)
    outer = scores[0] @ scores[1].T

    # The running mean of the information, in the coordinates x.
    to_u = jnp.linalg.inv(state.axes + fixed)
    latest = to_u @ (outer + outer.T) @ to_u / 2
    weight = jnp.where(state.information.any(), 1 / (state.small_steps + 2).astype(outer.dtype), 1)
    information = state.information + weight * (latest - state.information)

    # The scoring step, along the eigenvectors of the information in units of the axes.
    target = jnp.clip(error**2, *TARGET_CURVATURES)
    curvatures, directions = jnp.linalg.eigh(state.axes @ information @ state.axes + target * fixed)
    safe = jnp.maximum(curvatures, MIN_CURVATURE * target)
    slopes, moves = gradient @ directions, state.axes @ directions
    steps = slopes / safe
    # `noise` estimates what `steps @ slopes` would be if the true gradient were zero.
    noise = jnp.sum((half_difference @ directions) ** 2 / safe)
    near = steps @ slopes < (2 + state.small_steps) * (1 + noise)

    # A step counts as small only if the axes also keep roughly their lengths.
    axes = axes_of((moves * target / jnp.maximum(curvatures, target / 5)) @ moves.T, free)
    ratios = jnp.linalg.eigvalsh(to_u @ (axes @ axes + fixed) @ to_u)
    small = near & (ratios[0] > 1 / 4) & (ratios[-1] < 4)
    # While the gradient still points along the last step, k does not grow.
    drifting = (gradient @ to_u @ (state.x - state.last_x) > 0) & (state.small_steps <= 2)
    counted = jnp.where(drifting, state.small_steps, state.small_steps + 1)
    small_steps = jnp.where(small, jnp.maximum(counted, 1), 0)
    share = 1 / jnp.maximum(small_steps, 1).astype(outer.dtype)
    move = moves @ steps * jnp.minimum(1, MAX_STEP / jnp.linalg.norm(steps))
    move *= share * jnp.minimum(1, MAX_MOVE / 2 / jnp.abs(move).max())

    # The mean of the information over the current run of small steps.
    run_length = jnp.where(small, jnp.where(state.small_steps > 0, state.run_length, 0) + 1, 0)
    run_weight = 1 / jnp.maximum(run_length, 1).astype(outer.dtype)
    run_mean = state.reported_information + run_weight * (latest - state.reported_information)

    rounds = state.rounds + 1
    onward = _State(
        x=state.x + move,
        axes=axes,
        last_x=state.x,
        loglik=loglik,
        information=information,
        reported_information=jnp.where(small, run_mean, information),
        run_length=run_length,
        error=error,
        small_steps=small_steps,
        rounds=rounds,
    )
    halfway = (state.x + state.last_x) / 2
    back = state._replace(x=halfway, axes=state.axes / 2, small_steps=0 * rounds, rounds=rounds)
    return select((loglik > state.loglik - MAX_FALL) & jnp.isfinite(move).all(), onward, back)
