"""Quadrature for a Gaussian state of one number, on a window that follows its mode."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsv.backend.control import host, is_traced
from jaxsv.backend.programs import program
from jaxsv.engines.base import Drawn, Filtered, Likelihood, Nearby, Predicted, Smoothed, States
from jaxsv.engines.eis import EIS
from jaxsv.engines.laplace import ModeEngine
from jaxsv.engines.mode import find_mode
from jaxsv.engines.quadrature.ancestry import chain_nodes
from jaxsv.engines.quadrature.bands import band
from jaxsv.engines.quadrature.chain import Forward, backward, edge_mass, forward, log_total
from jaxsv.engines.quadrature.ladder import FINENESS, Ladder, spill
from jaxsv.engines.quadrature.lanes import Lanes
from jaxsv.engines.quadrature.links import Pairwise
from jaxsv.engines.quadrature.window import (
    Grid,
    Window,
    blind,
    build,
    filter_laws,
    markov_states,
    survey,
)
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import outline
from jaxsv.numerics.laws import Params

# The least half-width, in posterior deviations. A filter strays further than the smoother.
REACH = {"evaluate": 4.5, "smooth": 5.5, "filter": 10.0}
LANES, MOST_LANE_NODES = 16, 256


class Quadrature(Ladder, ModeEngine):
    """Quadrature around the mode."""

    rungs: ClassVar[tuple[int, ...]] = 32, 40, 48, 64, 128, 256, 512, 1024
    traced_rungs: ClassVar[tuple[int, ...]] = 32, 64, 128

    def refusal(self, model: Any) -> str | None:
        if super().refusal(model) or outline(model)[:2] != (1, 1):
            return "its state is not a single number"
        return None

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any
    ) -> Window:
        if model.regular:
            return survey(model, params, data, find_mode(model, params, data, hint), None)
        constants = (
            jax.lax.stop_gradient((params, data)) if is_traced((params, data)) else (params, data)
        )
        return survey(model, params, data, hint, EIS().prepare(model, *constants, key, hint).sites)

    def promising(self, guide: Window, task: str, last: bool) -> Any:
        if last:
            return host(guide.coarsest) > 0  # unless there is no mode to follow
        half = self.count / 2 * FINENESS[task] * host(guide.coarsest)
        return (half >= REACH[task] * host(guide.deviation)) & (half >= host(guide.span))

    def _spacing(self, window: Window, task: str) -> Array:
        width = 3 * jnp.maximum(REACH[task] * window.deviation, window.span)
        return self.spacing(window, task, width)

    def _grid(self, model: Any, params: Params, data: Data, window: Window, task: str) -> Grid:
        return build(model, params, data, window, self.count, self._spacing(window, task))

    def evaluate(self, model: Any, params: Params, data: Data, guide: Window) -> Likelihood:
        grid = self._grid(model, params, data, guide, "evaluate")
        total, edges = log_total(grid.chain)
        return Likelihood(total + grid.constants.sum(), edges + blind(grid, guide))

    def smooth(self, model: Any, params: Params, data: Data, guide: Window, level: Any) -> Smoothed:
        grid = self._grid(model, params, data, guide, "smooth")
        h, laws = grid.h[grid.days], backward(grid.chain, forward(grid.chain)).marginals[grid.days]
        return Smoothed(band(h, laws, level), spill(h, laws, data) + blind(grid, guide))

    def filter(self, model: Any, params: Params, data: Data, guide: Window, level: Any) -> Filtered:
        grid = self._grid(model, params, data, guide, "filter")
        predicted, filtered, logliks, error = _filter(grid, forward(grid.chain), data, guide)
        h = grid.h[grid.days]
        return Filtered(band(h, predicted, level), band(h, filtered, level), logliks, error)

    def predict(
        self, model: Any, params: Params, data: Data, guide: Window, rows: Array
    ) -> Predicted:
        grid = self._grid(model, params, data, guide, "filter")
        sweep = forward(grid.chain)
        predicted, *_, error = _filter(grid, sweep, data, guide)
        states, weights, coarse = markov_states(model, params, data, grid, sweep, predicted, rows)
        return Predicted(states, weights, error + coarse)

    def draw(self, model: Any, params: Params, data: Data, guide: Window, key: Array) -> Drawn:
        offset, rest = jax.random.split(key)
        moves = jax.random.uniform(offset, guide.centres.shape, guide.centres.dtype, -0.5, 0.5)
        centres = guide.centres + self._spacing(guide, "evaluate") * moves
        grid = self._grid(model, params, data, guide._replace(centres=centres), "evaluate")
        sweep = forward(grid.chain)
        h = jnp.take_along_axis(grid.h, chain_nodes(grid.chain, sweep, rest).T, axis=1)
        edges = edge_mass(backward(grid.chain, sweep).marginals).sum()
        return Drawn(States(h[grid.days].T), edges + blind(grid, guide))

    def nearby(self, model: Any, params: Params, data: Data, guide: Window) -> list[Nearby]:
        rungs = (
            n for n in Quadrature().refinements(False) if n.promising(guide, "evaluate", False)
        )
        nodes = getattr(next(rungs, None), "count", None)
        if nodes is None or nodes > MOST_LANE_NODES:
            return []
        track, lanes = (guide, params), 1 if _pairwise(model, params, data, guide) else LANES
        ways = (nodes, False), (nodes + 8, False), (nodes + 16, True)
        return [Nearby(Lanes(nodes=n, follow=follow), track, lanes) for n, follow in ways]


def _filter(grid: Grid, sweep: Forward, data: Data, window: Window) -> tuple[Array, ...]:
    """The predicted and filtered laws of h, each day's log-likelihood, and the error."""
    h, (before, joint) = grid.h[grid.days], filter_laws(grid, sweep)
    logliks = jax.nn.logsumexp(joint, axis=1)
    predicted, filtered = jnp.exp(before), jnp.exp(joint - logliks[:, None])
    logliks = jnp.where(data.observed, logliks, 0)
    edges = spill(h, predicted, data) + spill(h, filtered, data) + blind(grid, window)
    error = edges + jnp.abs(logliks.sum() - sweep.log_total - grid.constants.sum())
    return predicted, filtered, logliks, error


@program
def _pairwise(model: Any, params: Params, data: Data, window: Window) -> bool:
    """Whether each day takes a density at every pair of nodes: work enough for one lane."""
    return isinstance(build(model, params, data, window, 8, window.coarsest).chain.link, Pairwise)
