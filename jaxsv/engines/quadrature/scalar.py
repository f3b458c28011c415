"""The chain of any scalar state that takes normal steps, with or without regimes.

All days share one grid. So if the model's steps do not depend on the day, one matrix serves them
all, whatever the form of the steps.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsv.backend.reductions import product
from jaxsv.core.types import Params
from jaxsv.engines.quadrature.chain import Chain, Grid, Rows, Scales, at_nodes
from jaxsv.engines.quadrature.recursion import Block, Distribution, Filter, times
from jaxsv.engines.results import Predicted
from jaxsv.models.data import Data, Day
from jaxsv.models.markov import days_of
from jaxsv.models.scalar_state import State
from jaxsv.numerics.special import LOG_2PI, fast_exp

BLUR = 0.55  # the least standard deviation of a move on a blurred grid, over the spacing
PROBES = 48  # the states at which the smallest standard deviation of a move is sought


class Normals(NamedTuple):
    """Normal distributions over the nodes, measured in nodes from the first.

    With one distribution for each regime and node, they are `DailyMoves`.
    """

    mean: Array
    sharpness: Array  # 1 / the standard deviation
    scale: Array

    def _shapes(self, nodes: int) -> Float[Array, "*shape N"]:
        r = (np.arange(nodes, dtype=self.mean.dtype) - self.mean[..., None]) * self.sharpness[
            ..., None
        ]
        return fast_exp(-0.5 * r**2)

    def probabilities(self, nodes: int) -> Float[Array, "*shape N"]:
        """If a mean lies off the grid, add 1 at that edge, so that the edge's check sees it."""
        j, mean = np.arange(nodes), self.mean[..., None]
        beyond = ((j == 0) & (mean < 0)) | ((j == nodes - 1) & (mean > nodes - 1))
        return self.scale[..., None] * self._shapes(nodes) + beyond

    @property
    def plain(self) -> bool:
        return True

    def matrices(self) -> Float[Array, "K N N"]:
        return self.probabilities(self.mean.shape[-1])

    def advance(self, mixed: Array) -> Array:
        return times(mixed, self.matrices(), product)

    def retreat(self, mixed: Distribution, later: Distribution) -> tuple[Distribution, "Normals"]:
        """The derivatives follow from the first moments of the node that is reached."""
        j = np.arange(later.shape[1], dtype=later.dtype) - later.shape[1] // 2
        shapes = self._shapes(len(j)).mT
        m0, m1, m2 = times(later[:, None] * np.stack([j**0, j, j**2]), shapes, product).swapaxes(
            0, 1
        )
        mean, weights = self.mean + j[0], mixed * self.scale * self.sharpness
        first, second = m1 - mean * m0, m2 - mean * (2 * m1 - mean * m0)
        beyond = (self.mean < 0) * later[:, :1] + (self.mean > len(j) - 1) * later[:, -1:]
        derivatives = Normals(weights * self.sharpness * first, -weights * second, mixed * m0)
        return self.scale * m0 + beyond, derivatives


class ScalarChain(Chain):
    """The chain of a `ScalarStateModel`."""

    follows: ClassVar[bool] = False

    @property
    def _regimes(self) -> Int[Array, " K"]:
        return jnp.arange(self.model.regime_count, dtype=jnp.int32)

    def _first(self, params: Params) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        return jax.vmap(partial(self.model.first_law, params))(self._regimes)

    def _steps(self, params: Params, x: Float[Array, " N"], days: Day) -> tuple[Array, Array]:
        """The mean and standard deviation of the move into each regime from each x.

        They are (K, N) arrays if they are the same on all the days, and (days, K, N) otherwise.
        """

        def one_day(day: Day) -> tuple[Array, Array]:
            move = jax.vmap(lambda s, x: self.model.move(params, x, s, day), (None, 0))
            return jax.vmap(move, (0, None))(self._regimes, x)

        try:
            return jax.vmap(one_day, out_axes=None)(days)
        except ValueError:  # what `vmap` raises when a result does vary
            return jax.vmap(one_day)(days)

    def _normals(self, grid: Grid, mean: Array, deviation: Array) -> Normals:
        lowest = grid.centres[0] - grid.spacing * grid.middle
        mean, deviation = (mean - lowest) / grid.spacing, deviation / grid.spacing
        # A blurred move stays on the grid. It is still narrow, so it is divided by its sum over
        # the nodes, which Poisson's summation formula gives.
        mean = jnp.where(grid.blurred, jnp.clip(mean, 0, self.nodes - 1), mean)
        wider = (deviation**4 + BLUR**4) ** 0.25
        total = 1 + 2 * jnp.exp(-2 * (jnp.pi * wider) ** 2) * jnp.cos(2 * jnp.pi * mean)
        sharpness = 1 / jnp.where(grid.blurred, wider, deviation)
        scale = sharpness * np.exp(-LOG_2PI / 2).item() / jnp.where(grid.blurred, total, 1)
        return Normals(mean, sharpness, scale)

    def scales(self, params: Params, data: Data, ends: Float[Array, " 2"]) -> Scales:
        means, deviations = self._first(params)
        extremes, level = jnp.stack([means.min(), means.max()]), means.mean()
        low, high = jnp.where(jnp.isnan(ends), extremes, ends)
        x = jnp.linspace(low, high, PROBES)
        moves = self._steps(params, x, days_of(self.model, params, data))[1]
        smallest = jnp.minimum(moves.min(), deviations.min())
        found = level, extremes - level, deviations.max(), smallest, 1, 0
        return Scales(*(jnp.asarray(value, ends.dtype) for value in found))

    def first(self, params: Params, grid: Grid) -> Distribution:
        nodes = self._normals(grid, *self._first(params)).probabilities(self.nodes)
        return self.model.first_regimes(params)[:, None] * nodes

    def block(self, params: Params, grid: Grid, rows: Rows) -> Block:
        x = grid.centres[0] + self.offsets(grid)
        h = x + rows.day.shift[:, None]
        log_weights = at_nodes(partial(self.model.log_day, params), rows.day, h)
        transition = self.model.transition(params) if self.model.regime_count > 1 else None
        moves = self._normals(grid, *self._steps(params, x, rows.day))
        if moves.mean.ndim == 2:
            return Block(log_weights, transition, constant=moves.matrices())
        return Block(log_weights, transition, daily=moves)

    def read_filter(
        self, params: Params, grid: Grid, rows: Rows, found: Filter
    ) -> tuple[Float[Array, "B K N"], Float[Array, "B K N"], Float[Array, " B"]]:
        return found.predicted, found.filtered, found.log_totals

    def markov_states(self, scales: Scales, x: np.ndarray, weights: np.ndarray) -> Predicted:
        regimes = np.arange(weights.shape[1], dtype=np.int32)[:, None]
        x, regimes, weights = (
            part.reshape(len(x), -1) for part in np.broadcast_arrays(x[:, None], regimes, weights)
        )
        return Predicted(State(x, regimes), weights, np.zeros((), x.dtype))  # type: ignore[arg-type]
