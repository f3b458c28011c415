"""The public Kalman routines.

They follow the precision of `y`, in which NaN marks a missing value, and work under `jit`, `vmap`
and `grad`. A wrong shape raises. The results are NaN if a covariance is not symmetric and positive
semidefinite, or if an observation is an exact function of the earlier ones.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsv.backend.parallel import full_products
from jaxsv.backend.programs import program
from jaxsv.core.errors import check_count
from jaxsv.core.spec import Count
from jaxsv.engines.kalman import passes
from jaxsv.engines.kalman.diffuse import Effects, final_effects, running_effects, still_unknown
from jaxsv.engines.kalman.passes import each
from jaxsv.engines.kalman.state_space import StateSpace, checked, problem_of
from jaxsv.numerics.keys import key_of


class Moments(NamedTuple):
    """A normal law, or one for each day."""

    mean: Float[Array, "*T n"]
    covariance: Float[Array, "*T n n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class KalmanFiltered:
    """What `kalman_filter` returns.

    A state that the days so far leave diffuse has the mean NaN and an infinite variance.

    Attributes:
        predicted: a[t] given the days before t.
        filtered: a[t] given the days up to t.
        coefficients: beta given every day.
        loglik: the log-density of y. With q diffuse elements of variance kappa, it is the limit of
            that plus q log(kappa) / 2 (Durbin and Koopman), and NaN if y does not identify them.
        logliks: each day's share. Once nothing is diffuse it is log p(y[t] | earlier days).
    """

    predicted: Moments
    filtered: Moments
    coefficients: Moments
    loglik: Float[Array, ""]
    logliks: Float[Array, " T"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class KalmanSmoothed:
    """The states and the regressors' coefficients given every day, and the filter's `loglik`."""

    smoothed: Moments
    coefficients: Moments
    loglik: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class KalmanDraws:
    """Independent joint draws of the states and the regressors' coefficients, given every day."""

    states: Float[Array, "draws T m"]
    coefficients: Float[Array, "draws k"]


@full_products
def kalman_filter(model: StateSpace, y: Float[ArrayLike, "T *p"]) -> KalmanFiltered:
    """The predicted and filtered states, and the log-likelihood."""
    return _filter(*checked(model, y))


@full_products
def kalman_smoother(model: StateSpace, y: Float[ArrayLike, "T *p"]) -> KalmanSmoothed:
    """The states given all of `y`. They are NaN unless it identifies every diffuse element."""
    return _smooth(*checked(model, y))


@full_products
def simulation_smoother(
    model: StateSpace, y: Float[ArrayLike, "T *p"], *, draws: int = 1, key: int | PRNGKeyArray = 0
) -> KalmanDraws:
    """Paths of the state given all of `y`. At a fixed key they are smooth in the model."""
    check_count("draws", draws, 1, 10**7)
    return _simulate(*checked(model, y), key_of(key), Count(value=int(draws)))


@program
def _filter(model: StateSpace, y: Float[Array, "T p"]) -> KalmanFiltered:
    problem = problem_of(model, y)
    gains = passes.gains_of(problem.system)
    predicted, whitened = passes.forward(gains, problem.first, problem.drift, problem.y)
    news = each(gains.P, gains.WZ.mT)
    filtered, shrunk = predicted + each(news, whitened), gains.P - each(news, news.mT)
    final, fit = final_effects(whitened)
    before, after, steps = final, final, -(whitened**2).sum((1, 2)) / 2
    if whitened.shape[2] > 1:
        running, steps = running_effects(whitened)
        before, after = (jax.tree.map(lambda x, at=at: x[at], running) for at in np.s_[:-1, 1:])
    scales = passes.log_scales(gains, problem.seen)
    return KalmanFiltered(
        predicted=_moments(predicted, gains.P, before),
        filtered=_moments(filtered, shrunk, after),
        coefficients=_coefficients(model, final),
        loglik=_finite(scales.sum() + fit),
        logliks=scales + steps,
    )


@program
def _smooth(model: StateSpace, y: Float[Array, "T p"]) -> KalmanSmoothed:
    problem = problem_of(model, y)
    gains = passes.gains_of(problem.system)
    predicted, whitened = passes.forward(gains, problem.first, problem.drift, problem.y)
    effects, fit = final_effects(whitened)
    columns = passes.smoothed_means(gains, predicted, whitened)
    return KalmanSmoothed(
        smoothed=_moments(columns, passes.smoothed_covariances(gains), effects),
        coefficients=_coefficients(model, effects),
        loglik=_finite(passes.log_scales(gains, problem.seen).sum() + fit),
    )


@program
def _simulate(model: StateSpace, y: Array, key: PRNGKeyArray, count: Count) -> KalmanDraws:
    """Durbin and Koopman's method: add to the mean the smoother's error on simulated noise.

    That error obeys the recursions of the mean, with eta as the drift and -eps as the data.
    """
    problem = problem_of(model, y)
    (days, m, c), p, draws = problem.drift.shape, y.shape[1], count.value
    shapes = (m, draws), (days, m + p, draws), (c - 1, draws)
    first, noise, normals = (
        jax.random.normal(part, shape, y.dtype)
        for part, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    )
    noise = each(jnp.broadcast_to(problem.noise_root, (days, m + p, m + p)), noise)
    gains = passes.gains_of(problem.system)
    predicted, whitened = passes.forward(
        gains,
        jnp.concatenate([problem.first, problem.first_root @ first], axis=1),
        jnp.concatenate([problem.drift, noise[:, :m]], axis=2),
        jnp.concatenate([problem.y, -noise[:, m:]], axis=2),
    )
    columns = passes.smoothed_means(gains, predicted, whitened)
    effects, _ = final_effects(whitened[..., :c])
    drawn = effects.mean[:, None] + effects.root @ normals
    states = columns[..., :c] @ drawn + columns[..., c:]
    return KalmanDraws(
        states=jnp.moveaxis(states, 2, 0), coefficients=drawn[c - model.regressors.shape[2] :].T
    )


def _moments(columns: Float[Array, "T m c"], covariance: Array, effects: Effects) -> Moments:
    """The law of a state that is N(columns @ (1, d), covariance) given d."""
    if columns.shape[2] == 1:
        return Moments(columns[..., 0], covariance)
    mean, spread = (columns * effects.mean[..., None, :]).sum(2), columns @ effects.root
    covariance += spread @ spread.mT
    if effects.unknown is None:
        return Moments(mean, covariance)
    lost = still_unknown(columns, effects.unknown)
    blank = np.where(np.eye(lost.shape[1]), np.inf, np.nan).astype(mean.dtype)
    covariance = jnp.where(lost[:, None] | lost[..., None], blank, covariance)
    return Moments(jnp.where(lost, jnp.nan, mean), covariance)


def _coefficients(model: StateSpace, effects: Effects) -> Moments:
    mean, root = (part[len(part) - model.regressors.shape[2] :] for part in effects[:2])
    return Moments(mean, root @ root.T)


def _finite(value: Array) -> Array:
    """Multiply by NaN, so that a gradient shows the failure too."""
    return value * jnp.where(jnp.isfinite(value), 1, jnp.nan)
