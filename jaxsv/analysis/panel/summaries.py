"""Means under each day's law of the covariance. Those of several laws can be averaged again."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count, Spec
from jaxsv.core.types import Params
from jaxsv.engines.panel.base import Cloud, Laws, PanelEngine, variances_of, volatility_moments
from jaxsv.engines.panel.simulation import advance
from jaxsv.models.data import Data
from jaxsv.models.panel.base import PanelModel, Spread
from jaxsv.numerics.matrices import Matrix


class Word(Spec):
    """A choice that a program is compiled for."""

    value: str


def mean_covariance(cloud: Cloud) -> Matrix:
    """One matrix product, over the points and the columns of their roots."""
    (root, own), weights = cloud
    flat = jnp.moveaxis(root * jnp.sqrt(weights)[:, None, None], 1, 0).reshape(root.shape[1], -1)
    product = flat @ flat.T
    return (product + product.T) / 2 + jnp.diag(weights @ own)


def answer(question: Word, cloud: Cloud, portfolio: Float[Array, " N"]) -> Array:
    """The "covariance", the "correlation", or `volatility_moments` of series or "portfolio"."""
    root, own = cloud.points
    if question.value == "volatility":
        return volatility_moments(cloud)
    if question.value == "portfolio":
        variances = ((portfolio @ root) ** 2).sum(1) + own @ portfolio**2
        return volatility_moments(cloud, variances[:, None])
    if question.value == "covariance":
        return mean_covariance(cloud)
    variances = variances_of(cloud.points)
    scaled = Spread(root / jnp.sqrt(variances)[..., None], own / variances)
    return jnp.fill_diagonal(mean_covariance(cloud._replace(points=scaled)), 1, inplace=False)


@program
@heavy
def laws_of(
    engine: PanelEngine, model: PanelModel, params: Params, data: Data, kind: Word, key: Array
) -> tuple[Laws, Float[Array, "T N"], Float[Array, "T p N"]]:
    """Each day's law of the state, the mean of its returns, and its lags."""
    y, seen = data.y, data.observed
    if y.ndim > 2:
        y, seen = y[:, 0], seen[:, 0]
    lags = model.mean_equation.history(params, jnp.where(seen, y, 0), ~seen)
    means = jax.vmap(model.mean_equation.known, (None, 0))(params, lags) + model.added_mean(params)
    return engine.laws(model, params, data, key, kind.value), means, lags


@program
@heavy
def from_laws(
    question: Word,
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    laws: Any,
    portfolio: Array,
    key: PRNGKeyArray,
) -> Array:
    """The `answer` on each of some days."""
    return jax.lax.map(
        lambda law: answer(question, engine.spreads(model, params, law, key), portfolio), laws
    )


@program
@heavy
def from_draws(
    question: Word, model: PanelModel, sets: Params, states: Float[Array, "R S m"], portfolio: Array
) -> Array:
    """The same from joint draws of the parameters and the state."""

    def day(states: Array) -> Array:
        spreads = jax.vmap(model.spread)(sets, states.astype(portfolio.dtype))
        return answer(question, Cloud.even(spreads), portfolio)

    return jax.lax.map(day, states)


@program
def cloud_of(engine: PanelEngine, model: PanelModel, params: Params, law: Any, key: Array) -> Cloud:
    """The states that stand for one day's law."""
    return engine.cloud(model, params, law, key)


def evenly_drawn(cloud: Cloud, count: int, key: PRNGKeyArray) -> Any:
    """`count` of its points, by systematic sampling."""
    marks = (jnp.arange(count) + jax.random.uniform(key, dtype=cloud.weights.dtype)) / count
    chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(cloud.weights), marks), len(cloud.weights) - 1)
    return jax.tree.map(lambda x: x[chosen], cloud.points)


@program
@heavy
def portfolio_draws(
    engine: PanelEngine,
    model: PanelModel,
    params: Params,
    laws: Any,
    portfolios: Float[Array, "R N"],
    count: Count,
    key: PRNGKeyArray,
) -> Float[Array, "R count"]:
    """Draws of each day's portfolio return, net of its mean."""

    def day(inputs: Any) -> Array:
        law, portfolio, keys = inputs
        states = evenly_drawn(engine.cloud(model, params, law, keys[0]), count.value, keys[1])
        noise = model.draw_noise(params, keys[2], (count.value,))
        u = jax.vmap(advance, (None, None, 0, 0))(model, params, states, noise)[1]
        return (u - model.added_mean(params)) @ portfolio

    return jax.lax.map(day, (laws, portfolios, jax.random.split(key, (len(portfolios), 3))))
