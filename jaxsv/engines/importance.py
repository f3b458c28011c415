"""Importance sampling of a Gaussian state's path, for any choice of quadratic sites g[t].

    p(y) = E_prior[prod g[t]] * E_importance[prod p(y[t] | signal) / g[t]]

The first factor is exact. The second is averaged over antithetic draws that had no part in choosing
the sites, which keeps exp(loglik) unbiased. The key fixes every random number, so the estimate is a
smooth function of the parameters.

The variance of that average grows exponentially with the length of the series. With W[b] the weight
of the b-th stretch of days, the second factor is also, as far as stretches that are not neighbours
are independent,

    E W[0] W[1] * prod over b > 1 of  E W[b-1] W[b] / E W[b-1],

and the variance of this grows only linearly.
"""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.errors import check_choice, check_count
from jaxsv.core.types import Params
from jaxsv.engines.base import Search
from jaxsv.engines.gaussian import Posterior, Sites, deviations, means, recentre
from jaxsv.engines.laplace import ModeEngine
from jaxsv.engines.prepared import PreparedEngine, PreparedPaths
from jaxsv.engines.results import PATHS, Drawn, Likelihood, States
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of

BLOCK = 128  # pairs of paths held in memory at once


class Sampler(PreparedEngine):
    """An importance sampler with antithetic paths.

    Args:
        draws: the number of paths, half of them mirror images of the rest.
        bias_correction: add half the squared standard error, which is about what the log of an
            unbiased estimate lacks (Durbin and Koopman). exp(loglik) is then no longer unbiased.
    """

    simulated: ClassVar[bool] = True

    draws: int = 256
    bias_correction: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4, 1_000_000)
        check_choice("bias_correction", self.bias_correction, (False, True))

    @property
    def _blocks(self) -> tuple[int, int]:
        count = math.ceil(self.draws / (2 * BLOCK))
        return count, math.ceil(self.draws / (2 * count))

    @property
    def paths(self) -> int:
        return 2 * math.prod(self._blocks)

    def average(self, weigh: Any, key: PRNGKeyArray) -> Likelihood:
        """The log of the mean weight.

        `weigh(key, n)` gives a row of log weights for each stretch: n paths, then their mirrors.
        """
        count, pairs = self._blocks
        keys, block = jax.random.split(key, count), lambda key: weigh(key, pairs)
        logs = block(keys[0]) if count == 1 else jax.lax.map(jax.checkpoint(block), keys)
        logs = logs.reshape(count, -1, 2, pairs).transpose(1, 2, 0, 3).reshape(-1, self.paths)
        signs = np.ones(1, logs.dtype)
        if (stretches := len(logs)) > 1:
            logs = jnp.concatenate([logs[:-1] + logs[1:], logs[1:-1]])
            signs = np.repeat(np.array([1, -1], logs.dtype), [stretches - 1, stretches - 2])
        averages = logsumexp(logs, axis=1) - math.log(self.paths)
        logs -= averages[:, None]
        variance = (signs @ jnp.exp(logs)).reshape(2, -1).mean(0).var(ddof=1) / (count * pairs)
        value = signs @ averages + (variance / 2 if self.bias_correction else 0)
        worst = logs[jnp.argmax(jnp.exp(2 * logs).sum(1))]
        return Likelihood(value, *jax.lax.stop_gradient((jnp.sqrt(variance), worst)))


class StretchSampler(Sampler):
    """A sampler whose log weight is a sum over the days, and whose value depends on its density.

    Args:
        stretch: average the weights over stretches of this many days, not over whole paths. It is
            far more precise on a long series, but exp(loglik) is no longer exactly unbiased.
    """

    search: ClassVar[Search] = Search.FIXED_DENSITY
    auto_options: ClassVar[dict[str, Any]] = {"stretch": 32}

    stretch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stretch is not None:
            check_count("stretch", self.stretch, 8, 10**6)

    def describe(self, model: Any) -> str:
        local = f" over stretches of {self.stretch} days (simulated, approximate)"
        return self.description.replace(" (simulated)", local) if self.stretch else self.description


class GaussianSampler(StretchSampler, ModeEngine, PreparedPaths):
    """A sampler whose importance density is the prior times quadratic sites."""

    def density(
        self, model: Any, params: Params, data: Data, setup: Any
    ) -> tuple[Sites, Posterior]:
        """The sites, and the importance density that they make."""
        raise NotImplementedError

    def approximation(self, model: Any, params: Params, data: Data, setup: Any) -> Posterior:
        return self.density(model, params, data, setup)[1]

    def evaluate(self, model: Any, params: Params, data: Data, setup: Any) -> Likelihood:
        sites, posterior = self.density(model, params, data, setup)
        days, mean = days_of(model, params, data), means(posterior).signal

        sites, size = jax.vmap(recentre)(sites, mean), self.stretch or len(mean)

        def by_stretch(factor: Float[Array, " T"], values: Float[Array, "T S"]) -> Array:
            padding = 0, -len(factor) % size
            factor = jnp.pad(factor, padding).reshape(-1, 1, size)
            values = jnp.pad(values, (padding, (0, 0))).reshape(len(factor), size, -1)
            return (factor @ values)[:, 0]

        def weigh(key: PRNGKeyArray, pairs: int) -> Float[Array, "stretches S"]:
            spread, ones = draw(posterior, key, pairs), jnp.ones_like(sites.value)
            odd = sum(by_stretch(sites.slope[:, i], part) for i, part in enumerate(spread))
            even = by_stretch(sites.value, ones[:, None]) - sum(
                by_stretch(sites.precision[:, i, j] / (1 + (i == j)), spread[i] * spread[j])
                for i, j in zip(*np.triu_indices(len(spread)), strict=True)
            )
            density = jax.vmap(lambda day, *s: jax.vmap(partial(model.log_signal, params, day))(*s))

            def half(sign: int) -> Array:
                signals = (mean[:, i, None] + sign * part for i, part in enumerate(spread))
                return by_stretch(ones, density(days, *signals)) - even - sign * odd

            return jnp.concatenate([half(1), half(-1)], axis=1)

        result = self.average(weigh, jax.random.fold_in(setup.key, 0))
        return result._replace(value=posterior.log_normaliser + result.value)

    def draw(self, model: Any, params: Params, data: Data, setup: Any, key: Array) -> Drawn:
        whole = dataclasses.replace(self, stretch=None).evaluate(model, params, data, setup)
        posterior, (count, pairs) = self.density(model, params, data, setup)[1], self._blocks
        chosen = jax.random.categorical(key, whole.log_weights, shape=(PATHS,))  # type: ignore[arg-type]
        mirror, block, column = jnp.unravel_index(chosen, (2, count, pairs))

        def redraw(spread: Array, inputs: Any) -> tuple[Array, None]:
            index, key = inputs
            drawn = draw(posterior, key, pairs)[0][:, column]
            return jnp.where(block == index, drawn, spread), None

        mean, keys = means(posterior).signal[:, :1], jax.random.fold_in(setup.key, 0)
        blocks = jnp.arange(count), jax.random.split(keys, count)
        spread, _ = jax.lax.scan(redraw, jnp.zeros((len(mean), PATHS), mean.dtype), blocks)
        return Drawn(States((mean + jnp.where(mirror, -spread, spread)).T), whole.error)


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in float32, which is faster and gives the same numbers in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def draw(posterior: Posterior, key: PRNGKeyArray, count: int) -> list[Float[Array, "T count"]]:
    """Signals less their mean."""
    (days, r, m), dtype = posterior.gain.shape, posterior.gain.dtype
    first, rest = jax.random.split(key)
    return deviations(
        posterior, normals(first, (m, count), dtype), normals(rest, (days, r, count), dtype)
    )
