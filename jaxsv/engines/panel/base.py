"""What an engine for a panel offers: each day's law of the state, and points that stand for one."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.types import Params
from jaxsv.engines.prepared import PreparedEngine
from jaxsv.engines.results import Band, Filtered, Likelihood, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.panel.base import Spread

KINDS = "predicted", "filtered", "smoothed"


class Laws(NamedTuple):
    """A law for each day, stacked, and the filter's log p(y[t] | earlier returns)."""

    daily: Any
    logliks: Float[Array, " T"]
    error: Float[Array, ""]


class Cloud(NamedTuple):
    """Stacked states or `Spread`s, and their probabilities."""

    points: Any
    weights: Float[Array, " J"]

    @classmethod
    def even(cls, points: Any) -> "Cloud":
        """Equally likely points."""
        first = jax.tree.leaves(points)[0]
        return cls(points, jnp.full(len(first), 1 / len(first), first.dtype))


class KeySetup(NamedTuple):
    """The setup of an engine that needs only a key."""

    warm_start: Any
    key: PRNGKeyArray


class PanelEngine(PreparedEngine):
    """A subclass gives `laws` and `cloud`. The likelihood and the volatilities follow."""

    predicts: ClassVar[bool] = True

    def laws(self, model: Any, params: Params, data: Data, key: PRNGKeyArray, kind: str) -> Laws:
        """Those of one of the `KINDS`. They need no setup."""
        raise NotImplementedError

    def cloud(self, model: Any, params: Params, law: Any, key: PRNGKeyArray) -> Cloud:
        """The states that stand for one day's law."""
        raise NotImplementedError

    def spreads(self, model: Any, params: Params, law: Any, key: PRNGKeyArray) -> Cloud:
        """Their covariances."""
        states, weights = self.cloud(model, params, law, key)
        return Cloud(jax.vmap(model.spread, (None, 0))(params, states), weights)

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, warm_start: Any
    ) -> Any:
        return KeySetup(None, key)

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        laws = self.laws(model, params, data, setup.key, "predicted")
        return Likelihood(laws.logliks.sum(), laws.error)

    @program
    def daily(self, model: Any, params: Params, data: Data, key: Array) -> Float[Array, " T"]:
        return self.laws(model, params, data, key, "predicted").logliks

    def _bands(self, model: Any, params: Params, laws: Laws, key: Array, level: Any) -> Band:
        def day(law: Any) -> Array:
            return volatility_moments(self.spreads(model, params, law, key))

        return band_of(jax.lax.map(day, laws.daily), level)

    def filter(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Filtered:
        both = [self.laws(model, params, data, setup.key, kind) for kind in KINDS[:2]]
        predicted, filtered = (self._bands(model, params, laws, setup.key, level) for laws in both)
        return Filtered(predicted, filtered, both[0].logliks, both[0].error)

    def smooth(self, model: Any, params: Params, data: Data, setup: Any, level: Any) -> Smoothed:
        laws = self.laws(model, params, data, setup.key, "smoothed")
        return Smoothed(self._bands(model, params, laws, setup.key, level), laws.error)


def variances_of(spreads: Spread) -> Float[Array, "J N"]:
    """The diagonals of stacked covariances."""
    return (spreads.root**2).sum(2) + spreads.own


def volatility_moments(cloud: Cloud, variances: Any = None) -> Float[Array, "3 N"]:
    """The means of the volatility, of the log-variance and of its square, which can be averaged."""
    variances = variances_of(cloud.points) if variances is None else variances
    h = jnp.log(variances)
    return jnp.stack([cloud.weights @ x for x in (jnp.sqrt(variances), h, h**2)])


def band_of(moments: Float[Array, "T 3 N"], level: Any) -> Band:
    """The ends take each log-variance as normal."""
    mean, h, square = jnp.moveaxis(moments, 1, 0)
    variance = square - h**2
    known = variance < 64 * jnp.finfo(h.dtype).eps * (1 + square)
    return Band.lognormal(h, jnp.where(known, 0, variance), level)._replace(mean=mean)
