"""Importance sampling of the whole path of the state: drawing the paths and weighing them.

For a Gaussian state, let g[t](s) be any function of day t's signal s whose log is quadratic (a
*site*, see gaussian.py). The prior times all the sites, normalised, is a Gaussian importance
density q, and

    p(y) = E_prior[prod g[t]] * E_q[W],    where W = prod p(y[t] | s[t]) / g[t](s[t]).

The first factor is known exactly. The second is an average over antithetic draws from q (Durbin and
Koopman, 2012). Those draws play no part in choosing the sites, so exp(loglik) is unbiased. The key
fixes every random number, so the estimate is a smooth function of the parameters. The engines in
mcl.py, eis.py and panel/eis.py differ only in how they choose the sites.

The variance of W grows exponentially with the length of the series. The option `stretch` therefore
cuts the days into blocks b = 0, 1, ..., with weights W[b]. If blocks that are not neighbours have
independent weights, then approximately

    E W = E[W[0] W[1]] * prod over b > 1 of  E[W[b-1] W[b]] / E[W[b-1]],

and the variance of the log of this estimate grows only linearly.

Shapes: T days, B blocks, k elements of the signal, and S antithetic pairs of paths.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.errors import check_choice, check_count
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine, Search
from jaxsv.engines.gaussian import Posterior, Sites, deviations, means, recentre
from jaxsv.engines.results import PATHS, Drawn, Likelihood, States
from jaxsv.models.data import Data, Day
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import Model, days_of

MOST_PAIRS = 128  # the pairs of paths that are held in memory at once

# Draws of the signal: one array for each of its k elements.
Signals = list[Float[Array, "T S"]]
# log p(y[t] | signal) on every day, for each draw.
LogDensity = Callable[[Signals], Float[Array, "T S"]]


class ImportanceSampler(Engine):
    """An importance sampler with antithetic paths, from any importance density.

    Args:
        draws: The number of paths. Half of them are mirror images of the others.
        bias_correction: Whether to add half the squared standard error, which is about the amount
            by which the log of an unbiased estimate is too low (Durbin and Koopman, 2012).
            exp(loglik) is then no longer unbiased.
    """

    simulated: ClassVar[bool] = True

    draws: int = 256
    bias_correction: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 4, 1_000_000)
        check_choice("bias_correction", self.bias_correction, (False, True))

    @property
    def _batches(self) -> tuple[int, int]:
        """The number of batches in which the paths are drawn, and the pairs in each."""
        batches = math.ceil(self.draws / (2 * MOST_PAIRS))
        return batches, math.ceil(self.draws / (2 * batches))

    @property
    def paths(self) -> int:
        return 2 * math.prod(self._batches)

    def average(
        self, weigh: Callable[[PRNGKeyArray, int], Float[Array, "B 2*S"]], key: PRNGKeyArray
    ) -> Likelihood:
        """Estimate log E W, with its standard error.

        `weigh(key, S)` draws S pairs of paths and returns their log weights. It has a row for each
        block of days, in which the S paths come first and their mirror images second. If there are
        several blocks, the result's `log_weights` are those of the factor of E W that has the most
        variable weights.
        """
        batches, pairs = self._batches
        keys, batch = jax.random.split(key, batches), lambda key: weigh(key, pairs)
        logs = batch(keys[0]) if batches == 1 else jax.lax.map(jax.checkpoint(batch), keys)
        logs = logs.reshape(batches, -1, 2, pairs).transpose(1, 2, 0, 3).reshape(-1, self.paths)

        # Make a row for each factor of E W. Its sign is -1 if the factor is in the denominator.
        signs = np.ones(1, logs.dtype)
        if (blocks := len(logs)) > 1:
            logs = jnp.concatenate([logs[:-1] + logs[1:], logs[1:-1]])
            signs = np.repeat(np.array([1, -1], logs.dtype), [blocks - 1, blocks - 2])
        log_means = logsumexp(logs, axis=1) - math.log(self.paths)
        logs -= log_means[:, None]

        # The delta method. The two paths of a pair count as one independent draw.
        by_pair = (signs @ jnp.exp(logs)).reshape(2, -1).mean(0)
        variance = by_pair.var(ddof=1) / (batches * pairs)
        value = signs @ log_means + (variance / 2 if self.bias_correction else 0)
        most_variable = logs[jnp.argmax(jnp.exp(2 * logs).sum(1))]
        return Likelihood(value, *jax.lax.stop_gradient((jnp.sqrt(variance), most_variable)))


class GaussianSampler(ImportanceSampler):
    """An importance sampler whose density is a Gaussian prior times sites, for any model.

    Args:
        stretch: Average the weights over blocks of this many days, and not over whole paths. That
            is far more precise on a long series, but exp(loglik) is no longer exactly unbiased.
    """

    search: ClassVar[Search] = Search.FIXED_DENSITY
    auto_options: ClassVar[dict[str, Any]] = {"stretch": 32}

    stretch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stretch is not None:
            check_count("stretch", self.stretch, 8, 10**6)

    def describe(self, model: Model) -> str:
        if not self.stretch:
            return self.description
        by_blocks = f"over blocks of {self.stretch} days (simulated, approximate)"
        return self.description.replace("(simulated)", by_blocks)

    def estimate(
        self, log_density: LogDensity, sites: Sites, posterior: Posterior, key: PRNGKeyArray
    ) -> Likelihood:
        """Estimate log p(y) by drawing paths from `posterior`, the prior times the sites."""
        mean = means(posterior).signal
        sites = jax.vmap(recentre)(sites, mean)

        def weigh(key: PRNGKeyArray, pairs: int) -> Float[Array, "B 2*S"]:
            away = draw_deviations(posterior, key, pairs)
            return _log_weights(log_density, sites, away, self.stretch or len(mean))

        result = self.average(weigh, jax.random.fold_in(key, 0))
        return result._replace(value=posterior.log_normaliser + result.value)

    def resample(
        self,
        log_density: LogDensity,
        sites: Sites,
        posterior: Posterior,
        key: PRNGKeyArray,
        choice_key: PRNGKeyArray,
    ) -> Drawn:
        """Choose `PATHS` of the paths of h that `estimate` draws at `key`, by their weights.

        The paths are not stored, so each batch is drawn again from its key.
        """
        whole = dataclasses.replace(self, stretch=None).estimate(log_density, sites, posterior, key)
        assert whole.log_weights is not None
        batches, pairs = self._batches
        chosen = jax.random.categorical(choice_key, whole.log_weights, shape=(PATHS,))
        mirrored, batch, column = jnp.unravel_index(chosen, (2, batches, pairs))

        def redraw(away: Array, inputs: tuple[Array, PRNGKeyArray]) -> tuple[Array, None]:
            index, batch_key = inputs
            drawn = draw_deviations(posterior, batch_key, pairs)[0][:, column]
            return jnp.where(batch == index, drawn, away), None

        mean = means(posterior).signal[:, :1]
        inputs = jnp.arange(batches), jax.random.split(jax.random.fold_in(key, 0), batches)
        away, _ = jax.lax.scan(redraw, jnp.zeros((len(mean), PATHS), mean.dtype), inputs)
        return Drawn(States((mean + jnp.where(mirrored, -away, away)).T), whole.error)


def log_density_of(model: GaussianStateModel, params: Params, data: Data) -> LogDensity:
    """The `LogDensity` of one series."""
    days = days_of(model, params, data)

    def one_day(day: Day, signals: list[Float[Array, " S"]]) -> Float[Array, " S"]:
        return jax.vmap(partial(model.log_signal, params, day))(*signals)

    return partial(jax.vmap(one_day), days)


def draw_deviations(posterior: Posterior, key: PRNGKeyArray, count: int) -> Signals:
    """Draw `count` paths forwards in time, and return their signals less the posterior mean."""
    (days, r, m), dtype = posterior.gain.shape, posterior.gain.dtype
    first, rest = jax.random.split(key)
    return deviations(
        posterior, normals(first, (m, count), dtype), normals(rest, (days, r, count), dtype)
    )


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normals. Drawing in float32 is faster, and gives the same in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def _log_weights(
    log_density: LogDensity, sites: Sites, away: Signals, block: int
) -> Float[Array, "B 2*S"]:
    """log W[b] for the paths `sites.centre + away`, and then for their mirror images.

    A pair shares the terms of log g that are even in `away`, and the odd term only changes sign.
    Each sum over days is a matrix product, because XLA differentiates those fastest.
    """
    ones = jnp.ones_like(sites.value)

    def block_sums(factor: Float[Array, " T"], values: Float[Array, "T S"]) -> Float[Array, "B S"]:
        padding = 0, -len(factor) % block
        factor = jnp.pad(factor, padding).reshape(-1, 1, block)
        values = jnp.pad(values, (padding, (0, 0))).reshape(len(factor), block, -1)
        return (factor @ values)[:, 0]

    even = block_sums(sites.value, ones[:, None])
    if len(away) <= 2:  # term by term is faster, but a longer signal would be slow to compile
        odd = sum(block_sums(sites.slope[:, i], part) for i, part in enumerate(away))
        even -= sum(
            block_sums(sites.precision[:, i, j] / (1 + (i == j)), away[i] * away[j])
            for i, j in zip(*np.triu_indices(len(away)), strict=True)
        )
    else:
        stacked = jnp.stack(away, axis=1)
        odd = block_sums(ones, (sites.slope[:, None] @ stacked)[:, 0])
        even -= block_sums(ones / 2, (stacked * (sites.precision @ stacked)).sum(1))

    def half(sign: int) -> Float[Array, "B S"]:
        signals = [sites.centre[:, i, None] + sign * part for i, part in enumerate(away)]
        return block_sums(ones, log_density(signals)) - even - sign * odd

    return jnp.concatenate([half(1), half(-1)], axis=1)
