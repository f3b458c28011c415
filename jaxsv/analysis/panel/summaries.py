"""Expectations of functions of each day's covariance matrix.

A filter or a sampler represents the distribution of a day's state by J weighted points, a `Cloud`.
Each point gives the N returns the covariance root @ root.T + diag(own). Every summary here is a
weighted mean over the points, so those of several sets of parameters can be averaged in turn.

Shapes: T days in the sample, R days in a call, S draws, N series, p lags, and m numbers in a state.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count, Spec
from jaxsv.core.types import EitherArray, Params
from jaxsv.engines.panel.base import (
    Cloud,
    DailyStates,
    PanelEngine,
    variances_of,
    volatility_moments,
)
from jaxsv.engines.panel.simulation import advance
from jaxsv.models.data import Data
from jaxsv.models.panel.base import FactoredCovariance, PanelModel
from jaxsv.numerics.matrices import Matrix


class Choice(Spec):
    """A string argument that is static, so that a program is compiled for each of its values."""

    value: str


def mean_covariance(cloud: Cloud) -> Matrix:
    """The weighted mean of the points' covariances, computed as one matrix product."""
    (root, own), weights = cloud
    flat = jnp.moveaxis(root * jnp.sqrt(weights)[:, None, None], 1, 0).reshape(root.shape[1], -1)
    product = flat @ flat.T
    return (product + product.T) / 2 + jnp.diag(weights @ own)


def summarise(quantity: Choice, cloud: Cloud, portfolio: Float[EitherArray, " N"]) -> Array:
    """The mean of one quantity over a cloud of covariances.

    The quantity is the "covariance" or the "correlation" matrix, or the `volatility_moments` of
    each series ("volatility") or of the `portfolio` ("portfolio").
    """
    root, own = cloud.points
    if quantity.value == "volatility":
        return volatility_moments(cloud)
    if quantity.value == "portfolio":
        variances = ((portfolio @ root) ** 2).sum(1) + own @ portfolio**2
        return volatility_moments(cloud, variances[:, None])
    if quantity.value == "covariance":
        return mean_covariance(cloud)
    variances = variances_of(cloud.points)
    scaled = FactoredCovariance(root / jnp.sqrt(variances)[..., None], own / variances)
    return jnp.fill_diagonal(mean_covariance(cloud._replace(points=scaled)), 1, inplace=False)


@program
@heavy
def run_filter(
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    data: Data,
    kind: Choice,
    key: PRNGKeyArray,
) -> tuple[DailyStates, Float[Array, "T N"], Float[Array, "T p N"]]:
    """Return each day's distribution of the state, the mean of its returns, and its lagged returns.

    `kind` is "predicted", "filtered" or "smoothed".
    """
    y, seen = data.y, data.observed
    if y.ndim > 2:
        y, seen = y[:, 0], seen[:, 0]
    lags = model.mean_equation.history(params, jnp.where(seen, y, 0), ~seen)
    means = jax.vmap(model.mean_equation.known, (None, 0))(params, lags) + model.residual_mean(
        params
    )
    return engine.daily_states(model, params, data, key, kind.value), means, lags


@program
@heavy
def from_filter(
    quantity: Choice,
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    distributions: PyTree[Array],
    portfolio: Float[EitherArray, " N"],
    key: PRNGKeyArray,
) -> Array:
    """`summarise` R days, given a filter's `distributions` of their states."""
    return jax.lax.map(
        lambda distribution: summarise(
            quantity, engine.covariances(model, params, distribution, key), portfolio
        ),
        distributions,
    )


@program
@heavy
def from_draws(
    quantity: Choice,
    model: PanelModel,
    sets: Params,
    states: Float[EitherArray, "R S m"],
    portfolio: Float[EitherArray, " N"],
) -> Array:
    """`summarise` R days, given S joint draws of the parameters and the state."""

    def day(states: Array) -> Array:
        covariances = jax.vmap(model.covariance)(sets, states.astype(portfolio.dtype))
        return summarise(quantity, Cloud.even(covariances), portfolio)

    return jax.lax.map(day, states)


@program
def cloud_of(
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    distribution: PyTree[Array],
    key: PRNGKeyArray,
) -> Cloud:
    """The weighted points that represent one day's distribution of the state."""
    return engine.cloud(model, params, distribution, key)


def resample(cloud: Cloud, count: int, key: PRNGKeyArray) -> PyTree[Array]:
    """Draw `count` of a cloud's points by systematic resampling."""
    positions = (jnp.arange(count) + jax.random.uniform(key, dtype=cloud.weights.dtype)) / count
    chosen = jnp.minimum(
        jnp.searchsorted(jnp.cumsum(cloud.weights), positions), len(cloud.weights) - 1
    )
    return jax.tree.map(lambda x: x[chosen], cloud.points)


@program
@heavy
def portfolio_draws(
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    distributions: PyTree[Array],
    portfolios: Float[EitherArray, "R N"],
    count: Count,
    key: PRNGKeyArray,
) -> Float[Array, "R count"]:
    """Simulate `count` returns of each day's portfolio, net of their mean."""

    def day(inputs: tuple[PyTree[Array], Array, PRNGKeyArray]) -> Array:
        distribution, portfolio, keys = inputs
        states = resample(engine.cloud(model, params, distribution, keys[0]), count.value, keys[1])
        noise = model.draw_noise(params, keys[2], (count.value,))
        u = jax.vmap(advance, (None, None, 0, 0))(model, params, states, noise)[1]
        return (u - model.residual_mean(params)) @ portfolio

    return jax.lax.map(
        day, (distributions, portfolios, jax.random.split(key, (len(portfolios), 3)))
    )
