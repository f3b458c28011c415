"""The quadrature engine: how many nodes to use, how to space them, and how to know the error.

Two things can go wrong with a grid, and both are measured. The posterior mass on its outermost
nodes bounds what lies beyond them. A second, coarser and wider grid shows whether the spacing
matters. If either exceeds the tolerance, the next grid has more nodes, and spends them on being
both finer and wider.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.engines.base import Engine, Filtered, Likelihood, Smoothed
from jaxsv.engines.laplace import Laplace, ModeEngine
from jaxsv.engines.mode import find_mode
from jaxsv.engines.quadrature.bands import band
from jaxsv.engines.quadrature.chain import backward, edge_mass, forward, log_total
from jaxsv.engines.quadrature.links import offsets
from jaxsv.engines.quadrature.window import Grid, Window, build, survey
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import outline
from jaxsv.numerics.control import host
from jaxsv.numerics.errors import InputError, check_count
from jaxsv.numerics.laws import Params

LADDER = 32, 40, 48, 64, 128, 256, 512, 1024
TRACED_LADDER = 32, 64, 128  # under a transformation every rung compiles, needed or not
SECOND_OPINION = 1.05  # this much coarser multiplies the spacing's error by about five


class _Need(NamedTuple):
    reach: float  # the least half-width, in posterior deviations
    fineness: float  # the largest spacing, as a share of the likelihood's


# Quantiles need a finer grid than sums, and a filter strays further than the smoother.
NEEDS = {"evaluate": _Need(4.5, 1.0), "smooth": _Need(5.5, 0.7), "filter": _Need(10.0, 0.7)}


class Quadrature(ModeEngine):
    """Numerical integration over a scalar state: deterministic, and exact to `tolerance`.

    Args:
        nodes: the number of nodes a day, or several numbers to try in turn. By default they run
            from 32 to 1,024, or to 128 under a JAX transformation.
        tolerance: the largest estimated error of the log-likelihood at which a result is returned.
    """

    name: ClassVar[str] = "quadrature"
    description: ClassVar[str] = "quadrature (exact)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = description
    portable: ClassVar[bool] = True

    nodes: int | tuple[int, ...] | None = None
    tolerance: float = 5e-4

    def __post_init__(self) -> None:
        if isinstance(self.nodes, list):
            object.__setattr__(self, "nodes", tuple(self.nodes))
        for nodes in self._ladder(traced=False):
            check_count("nodes", nodes, 8, 4096)
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}")

    def _ladder(self, traced: bool) -> tuple[int, ...]:
        if self.nodes is None:
            return TRACED_LADDER if traced else LADDER
        return self.nodes if isinstance(self.nodes, tuple) and self.nodes else (self.nodes,)  # type: ignore[return-value]

    def refusal(self, model: Any) -> str | None:
        if reason := super().refusal(model):
            return reason
        return (
            None
            if outline(model)[:2] == (1, 1) and not outline(model).same_day
            else "its state is not a single number"
        )

    def pilot(self, model: Any) -> Engine:
        return Laplace()

    def refinements(self, traced: bool) -> tuple[Engine, ...]:
        return tuple(dataclasses.replace(self, nodes=nodes) for nodes in self._ladder(traced))

    @property
    def allowed_error(self) -> float:
        return self.tolerance

    def prepare(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, hint: Any
    ) -> Window:
        return survey(model, params, data, find_mode(model, params, data, hint))

    def promising(self, guide: Window, task: str, last: bool) -> Any:
        if last:
            return host(guide.coarsest) > 0  # unless there is no mode to follow
        need, (nodes,) = NEEDS[task], self._ladder(traced=False)
        half_width = nodes / 2 * need.fineness * host(guide.coarsest)
        return (half_width >= need.reach * host(guide.deviation)) & (half_width >= host(guide.span))

    def second_opinion(self, guide: Window) -> Window:
        return guide._replace(stretch=np.asarray(SECOND_OPINION, guide.stretch.dtype))  # type: ignore[arg-type]

    def _grid(self, model: Any, params: Params, data: Data, window: Window, task: str) -> Grid:
        need, (nodes,) = NEEDS[task], self._ladder(traced=False)
        coarsest = need.fineness * window.coarsest
        finest = 1.5 * jnp.maximum(need.reach * window.deviation, window.span) / (nodes / 2)
        spacing = window.stretch * jnp.minimum(coarsest, coarsest ** (2 / 3) * finest ** (1 / 3))
        return build(model, params, data, window, nodes, spacing)

    def evaluate(self, model: Any, params: Params, data: Data, guide: Window) -> Likelihood:
        grid = self._grid(model, params, data, guide, "evaluate")
        total, edges = log_total(grid.chain)
        return Likelihood(total + grid.constant, edges + _blind(grid, guide))

    def smooth(self, model: Any, params: Params, data: Data, guide: Window, level: Any) -> Smoothed:
        grid = self._grid(model, params, data, guide, "smooth")
        marginals = backward(grid.chain, forward(grid.chain)).marginals
        error = _spill(grid, marginals[:-1], data) + _blind(grid, guide)
        return Smoothed(band(grid.h[:-1], marginals[:-1], level), error)

    def filter(self, model: Any, params: Params, data: Data, guide: Window, level: Any) -> Filtered:
        grid = self._grid(model, params, data, guide, "filter")
        sweep = forward(grid.chain)
        untilted = jnp.log(sweep.arriving) + grid.entering[:, None] * offsets(grid.h)
        before = jax.nn.log_softmax(untilted[:-1])
        joint = before + grid.chain.density[:-1]
        logliks = jnp.where(data.observed, jax.nn.logsumexp(joint, axis=1), 0)
        predicted, filtered = jnp.exp(before), jnp.exp(joint - logliks[:, None])
        edges = _spill(grid, predicted, data) + _spill(grid, filtered, data) + _blind(grid, guide)
        error = edges + jnp.abs(logliks.sum() - sweep.log_total - grid.constant)
        bands = [band(grid.h[:-1], law, level) for law in (predicted, filtered)]
        return Filtered(bands[0], bands[1], logliks, error)


def _spill(grid: Grid, laws: Float[Array, "T N"], data: Data) -> Array:
    """The edges' share of the probability, and of the mean volatility, summed over the days."""
    volatility = laws * jnp.exp((grid.h[:-1] - grid.h[:-1, -1:]) / 2)
    daily = edge_mass(laws) + edge_mass(volatility) / volatility.sum(1)
    return jnp.where(jnp.arange(len(daily)) < data.length, daily, 0).sum()


def _blind(grid: Grid, window: Window) -> Array:
    """An infinite error if the grid does not reach to where a second mode might be."""
    return jnp.where(grid.h[0, -1] - grid.h[0, 0] < 1.8 * window.span, jnp.inf, 0)
