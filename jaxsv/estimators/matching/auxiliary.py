"""An auxiliary model's scores: on the data, and on series simulated from the model to be fitted.

The simulated series have the data's length, gaps and regressors, and one key makes them all. So
their scores are a repeatable function of the parameters, which shares the data's small-sample bias.
Scores are derivatives in the auxiliary model's coordinates b.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import heavy, program
from jaxsv.engines.recursion import daily
from jaxsv.engines.simulation import simulate
from jaxsv.models.data import Data
from jaxsv.models.space import Space
from jaxsv.numerics.long_run import long_run_covariance
from jaxsv.optimize.newton import Local

LANES, DAYS = 50, 200_000  # the most series, and the most of their days, that are held at once


class Experiment(NamedTuple):
    """The spaces of both models, the data, and a key for each simulated series."""

    space: Space
    auxiliary: Space
    data: Data
    keys: PRNGKeyArray


def _logliks(auxiliary: Space, data: Data, b: Array) -> Float[Array, " T"]:
    model: Any = auxiliary.model
    return daily(model, auxiliary.named(b), data)[1]


@program
def observed_scores(
    auxiliary: Space, data: Data, b: Array, lags: Any
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The data's total score, which is zero unless b is at a bound, and its covariance."""
    scores = jax.jacfwd(lambda b: _logliks(auxiliary, data, b))(b).T
    pilot = 4 * (data.observed.sum() / 100) ** (2 / 9)
    return scores.sum(1), long_run_covariance(scores, data.observed, lags, pilot)


def _one(trial: Experiment, key: PRNGKeyArray, z: Array, b: Array) -> tuple[Array, Array]:
    """The log-likelihood and the score of one simulated series. NaN if that is not finite."""
    space, auxiliary, data, _ = trial
    y = simulate(space.model, space.named(z), data, key).returns
    sound = jnp.where(jnp.isfinite(jnp.where(data.observed, y, 0)).all(), 1, jnp.nan)
    series = data._replace(y=jnp.where(data.observed, y, jnp.nan))
    return jax.value_and_grad(lambda b: _logliks(auxiliary, series, b).sum() * sound)(b)


def _average(trial: Experiment, function: Any) -> Any:
    """Of function(key), over the series, a few at a time."""
    count = len(trial.keys)
    most = max(1, min(LANES, DAYS // len(trial.data.y)))
    blocks = math.ceil(count / most)
    lanes = math.ceil(count / blocks)
    keys = trial.keys[jnp.arange(blocks * lanes).reshape(blocks, lanes) % count]
    results = jax.lax.map(jax.vmap(function), keys)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count].mean(0), results)


@program
@heavy
def mean_score(trial: Experiment, z: Array, b: Array) -> Float[Array, " k"]:
    """The average total score of the series simulated at z."""
    return _average(trial, lambda key: _one(trial, key, z, b)[1])


@program
@heavy
def score_and_slopes(
    trial: Experiment, z: Array, b: Array
) -> tuple[Float[Array, "k p"], Float[Array, " k"]]:
    """Its Jacobian in z, and `mean_score`."""

    def one(key: PRNGKeyArray) -> Any:
        return jax.jacfwd(lambda z: (_one(trial, key, z, b)[1],) * 2, has_aux=True)(z)

    return _average(trial, one)


@program
@heavy
def pooled(trial: Experiment, z: Array, b: Array) -> Local:
    """Minus the average log-likelihood of the series simulated at z, as a function of b."""

    def both(key: PRNGKeyArray, b: Array) -> Any:
        value, score = _one(trial, key, z, b)
        return score, (value, score)

    hessian, (value, score) = _average(trial, lambda key: jax.jacfwd(both, 1, has_aux=True)(key, b))
    return Local(b, -value, -score, -hessian)
