"""The filter, the smoother and predictions, on grids around those of the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsv.backend.control import array_module, call_if, host, is_traced, staged
from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.quadrature import recursion
from jaxsv.engines.quadrature.bands import band
from jaxsv.engines.quadrature.chain import (
    Chain,
    Grid,
    Rows,
    Scales,
    edge_mass,
    forward,
    forward_then_back,
    no_ratio,
)
from jaxsv.engines.quadrature.placement import Window, coarsest_spacing, placed
from jaxsv.engines.quadrature.recursion import Distribution, Filter, over_regimes
from jaxsv.engines.quadrature.refinement import SIDE_BY_SIDE, Outcome, Problem, scales_for
from jaxsv.engines.results import Band, Filtered, Predicted, Smoothed
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of

Result = TypeVar("Result")

# Shares of the largest spacing that the likelihood allows. Quantiles need a finer grid than means.
BAND_SPACING, MIXTURE_SPACING = 0.7, 0.9
# A filter strays further than the smoother, since it cannot foresee a crash. These multiply the
# likelihood's reach, for a grid that follows the posterior mean and for one that does not.
SMOOTHER_REACH, FILTER_REACH = (1.15, 1.05), (2.0, 1.25)
FIRST_DEVIATIONS = 5.0  # of the first day's prediction


@staged
def filtered(problem: Problem, found: Outcome, level: Any) -> Filtered:
    """The predicted and filtered volatility, given the search for the likelihood's grid."""
    return _refined(_filter, problem, found, _filter_window, BAND_SPACING, level)[0]


@staged
def smoothed(problem: Problem, found: Outcome, level: Any) -> Smoothed:
    """The smoothed volatility."""
    return _refined(_smooth, problem, found, _smoother_window, BAND_SPACING, level)[0]


@np.errstate(all="ignore")
def predicted(problem: Problem, found: Outcome, rows: Int[np.ndarray, " R"]) -> Predicted:
    """The predicted distribution of the model's state on some rows. It cannot be transformed."""
    (x, weights, error), scales = host(
        _refined(_predict, problem, found, _filter_window, MIXTURE_SPACING)
    )
    if not problem.accepts(error):
        return Predicted(None, np.empty(0), error)  # type: ignore[arg-type]
    rows = np.minimum(rows, int(problem.data.length) - 1)
    x = x[0][rows, None] + x[1]
    states, weights, more = problem.chains[0].markov_states(scales, x, weights[rows])
    states = states if problem.accepts(error + more) else None
    return Predicted(states, weights / weights.sum(1, keepdims=True), error + more)


def _smoother_window(chain: Chain, window: Window, scales: Scales) -> Window:
    more = (SMOOTHER_REACH[not chain.follows] - 1) * window.reach.mean()
    return window._replace(reach=window.reach + more)


def _filter_window(chain: Chain, window: Window, scales: Scales) -> Window:
    """Wide enough also for the first day's prediction, and for its mean volatility."""
    xp, deviation = array_module(window, scales), scales.first_deviation
    more = (FILTER_REACH[not chain.follows] - 1) * window.reach.mean()
    means = (scales.level + scales.first_means - window.centres[0]) * np.array([-1, 1], np.int8)
    first = means + FIRST_DEVIATIONS * deviation + deviation**2 / 2 * np.array([0, 1], np.int8)
    return window._replace(reach=xp.maximum(window.reach + more, first))


def _refined(
    run: Callable[..., Any],
    problem: Problem,
    found: Outcome,
    widen: Callable[[Chain, Window, Scales], Window],
    fineness: float,
    *arguments: Any,
) -> tuple[Any, Scales]:
    """`run` on one grid after another, until the `error` of its result is small enough.

    Grids that are certain to be too small are skipped. Every array of a failed result is NaN.
    """
    chains, scales = problem.chains, scales_for(problem.constant(), found.window)
    window = widen(chains[0], found.window, scales)
    spacing = fineness * coarsest_spacing(scales, problem.data)
    xp, need = array_module(window, spacing), window.reach.sum() / spacing + 1
    usable = problem.accepts(found.error)

    def blank() -> Any:
        grid = placed(window, chains[0].nodes, spacing)
        shapes = jax.eval_shape(run, chains[0], *problem[1:3], grid, *arguments)
        return jax.tree.map(lambda x: np.full(x.shape, np.nan, x.dtype), shapes)

    result = blank() if is_traced((problem, found, arguments)) or not usable else None
    for place, chain in enumerate(chains):
        worth_trying = usable & (place >= found.chain)
        if chain.nodes < chains[-1].nodes:
            worth_trying &= chain.nodes >= need
        pending = True if result is None else ~problem.accepts(host(result.error))
        inputs = problem.params, problem.data, placed(window, chain.nodes, spacing), *arguments
        in_turn = chain.nodes > SIDE_BY_SIDE
        result = call_if(worth_trying & pending, partial(run, chain), inputs, result, in_turn)
    result = blank() if result is None else result
    error = xp.where(usable, host(result.error), found.error)
    factor = xp.where(problem.accepts(error), 1, np.nan).astype(error.dtype)
    if is_traced(factor) or np.isnan(factor):
        result = jax.tree.map(lambda x: host(x) * factor, result)
    return result._replace(error=error), scales


def _rows(chain: Chain, params: Params, data: Data, grid: Grid) -> Rows:
    days = chain.in_blocks(data, days_of(chain.model, params, data))
    return chain.centred(params, chain.rows(data, days, grid))


def _by_day(rows: Result, data: Data, skip: int = 0) -> Result:
    """Arrays of (blocks, B, ...) with a row for each day of the series."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[skip : skip + len(data.y)], rows)


def _scaled(found: Band, centres: Array, rows: Rows, data: Data) -> Band:
    """A band of the offsets, as one of the volatility."""
    factor = jnp.exp((centres + _by_day(rows.day.shift, data)) / 2)
    return Band(*(factor * part for part in found))


def _spill(offsets: Float[Array, " N"], nodes: Float[Array, "B N"], power: float) -> Array:
    """The edges' share of each row's probability, and of its mean of exp(power * h)."""
    moments = nodes * jnp.exp(power * (offsets - offsets[-1]))
    return edge_mass(nodes).sum(1) + edge_mass(moments).sum(1) / moments.sum(1)


def _summary(
    offsets: Float[Array, " N"], distributions: Float[Array, "B K N"], level: Any
) -> tuple[Band, Float[Array, " B"], Float[Array, "B K"] | None]:
    """The band of exp(offset / 2), the error at the edges, and the regimes' probabilities."""
    regimes = distributions.sum(2)
    total = regimes.sum(1, keepdims=True)
    total = jnp.where(total > 0, total, 1)  # on padding
    nodes = over_regimes(distributions) / total
    shares = regimes / total if regimes.shape[1] > 1 else None
    return band(offsets, nodes, level), _spill(offsets, nodes, 0.5), shares


def _total(daily: Float[Array, " T"], data: Data) -> Scalar:
    return jnp.where(jnp.arange(len(daily)) < data.length, daily, 0).sum()


@program
def _filter(chain: Chain, params: Params, data: Data, grid: Grid, level: Any) -> Filtered:
    rows, offsets = _rows(chain, params, data, grid), chain.offsets(grid)

    def read(rows: Rows, found: Filter) -> Any:
        *both, logliks = chain.read_filter(params, grid, rows, found)
        lost = jnp.abs(both[0].sum((1, 2)) - 1)
        summaries = jax.lax.map(lambda one: _summary(offsets, one, level), jnp.stack(both))
        summaries = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), summaries)
        return (*summaries, lost, logliks), found.log_totals.sum()

    daily, totals = forward(chain, params, grid, rows, read)
    bands, spills, regimes, lost, logliks = _by_day(daily, data)
    logliks = jnp.where(data.observed, logliks, 0)
    # The days' terms are computed apart from the recursion's own total, and must add up to it.
    error = _total(spills.sum(1) + lost, data) + jnp.abs(logliks.sum() - totals.sum())
    centres = _by_day(rows.centre, data, chain.lag)
    before, after = (_scaled(Band(*(x[:, k] for x in bands)), centres, rows, data) for k in (0, 1))
    shares = (None, None) if regimes is None else (regimes[..., 0], regimes[..., 1])
    return Filtered(before, after, logliks, error, *shares)


@program
def _smooth(chain: Chain, params: Params, data: Data, grid: Grid, level: Any) -> Smoothed:
    rows, offsets = _rows(chain, params, data, grid), chain.offsets(grid)

    def back(ratio: Distribution, rows: Rows, found: Filter) -> tuple[Distribution, Any]:
        block, last = chain.block(params, grid, rows), rows.used & ~rows.linked
        ratio, distributions, _ = recursion.backward(block, found, last, ratio)
        return ratio, _summary(offsets, distributions, level)

    _, daily = forward_then_back(chain, params, grid, rows, back, no_ratio(chain, grid))
    (bands, spills, regimes), centres = _by_day((daily, rows.centre), data, chain.lag)
    return Smoothed(_scaled(bands, centres, rows, data), _total(spills, data), regimes)


@program
def _predict(chain: Chain, params: Params, data: Data, grid: Grid) -> Predicted:
    """The `states` of the result are the centres and the offsets."""
    rows, offsets = _rows(chain, params, data, grid), chain.offsets(grid)

    def read(rows: Rows, found: Filter) -> Any:
        before, after, logliks = chain.read_filter(params, grid, rows, found)
        errors = _spill(offsets, over_regimes(before), 0.5 if chain.follows else 1.0)
        errors += _spill(offsets, over_regimes(after), 0.5) + jnp.abs(before.sum((1, 2)) - 1)
        return (found.predicted if chain.lag else before, errors, logliks), found.log_totals.sum()

    daily, totals = forward(chain, params, grid, rows, read)
    weights, errors, logliks = _by_day(daily, data)
    mismatch = jnp.abs(jnp.where(data.observed, logliks, 0).sum() - totals.sum())
    return Predicted((rows.centre.ravel(), offsets), weights, _total(errors, data) + mismatch)
