"""The log-likelihood on one grid: with its score and a review of the grid, or alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.blocks import scan_blocks
from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.quadrature import recursion
from jaxsv.engines.quadrature.chain import (
    Chain,
    Grid,
    Rows,
    blocks_used,
    edge_mass,
    forward_then_back,
    no_ratio,
)
from jaxsv.engines.quadrature.recursion import Distribution, Filter, over_regimes
from jaxsv.models.data import Data
from jaxsv.models.markov import days_of, in_range

EDGE_SHARE = 0.2  # of the tolerance: the probability that either edge of a grid should have
SLOW = 3.5  # a state is slow if its posterior standard deviation spans more nodes than this


class Gradient(NamedTuple):
    """The derivatives of the log-likelihood in the parameters, and perhaps in the data."""

    params: Params
    y: Float[Array, " T"] | None = None
    x_mean: Float[Array, "T a"] | None = None
    x_vol: Float[Array, "T b"] | None = None

    @classmethod
    def arguments(cls, chain: Chain, params: Params, data: Data) -> "Gradient":
        """What they are the derivatives in, in the same structure."""
        return cls(params, data.y, data.x_mean, data.x_vol) if chain.by_data else cls(params)


class Review(NamedTuple):
    """Where the posterior lies on a grid. Pairs are for below and above the centres."""

    means: Float[Array, " rows"]  # the centres themselves, if they do not follow the posterior
    shift: Scalar  # the largest distance of a mean from its centre
    deviation: Scalar  # the largest standard deviation of any row, or 0 if they do not follow
    edges: Float[Array, " 2"]  # the estimated probability beyond the grid, summed over the rows
    reach: Float[Array, " 2"]  # the distance beyond which it is negligible, or else the grid's
    least_reach: Scalar  # see `Chain.least_reach`
    approximation_error: Scalar


class Pass(NamedTuple):
    """The log-likelihood on one grid, which is NaN if a parameter is out of range."""

    value: Scalar
    gradient: Gradient
    review: Review


@program
def scored(chain: Chain, params: Params, data: Data, grid: Grid, tolerance: Scalar) -> Pass:
    """One forward and one backward pass."""

    def blocked_days(given: Gradient) -> tuple[Any, Any]:
        series = data
        if given.y is not None:
            series = data._replace(y=given.y, x_mean=given.x_mean, x_vol=given.x_vol)
        days = chain.in_blocks(data, days_of(chain.model, given.params, series))
        return (days.y, days.shift), days

    _, pull_back_days, days = jax.vjp(
        blocked_days, Gradient.arguments(chain, params, data), has_aux=True
    )
    rows, offsets = chain.rows(data, days, grid), chain.offsets(grid)

    def back(ratio: Distribution, rows: Rows, found: Filter) -> tuple[Distribution, Any]:
        def terms(params: Params, y: Array, shift: Array) -> recursion.Block:
            return chain.block(params, grid, rows._replace(day=rows.day._replace(y=y, shift=shift)))

        block, pull_back = jax.vjp(terms, params, rows.day.y, rows.day.shift)
        last = rows.used & ~rows.linked
        ratio, smoothed, derivatives = recursion.backward(block, found, last, ratio)
        nodes, errors = over_regimes(smoothed), chain.approximation_error(derivatives)
        moments = (nodes @ offsets, nodes @ offsets**2) if chain.follows else None
        summary = rows.used.astype(nodes.dtype) @ nodes, moments, errors
        return ratio, (pull_back(derivatives), summary, ratio)

    log_totals, (derivatives, summaries, ratios) = forward_then_back(
        chain, params, grid, rows, back, no_ratio(chain, grid)
    )
    (from_first,) = jax.vjp(lambda params: chain.first(params, grid), params)[1](ratios[0])
    (gradient,) = pull_back_days(derivatives[1:])
    total = {
        name: from_first[name] + derivatives[0][name].sum(0) + gradient.params[name]
        for name in params
    }
    review = _review(
        chain, params, grid, chain.centred(params, rows), tolerance, log_totals, *summaries
    )
    value = jnp.where(in_range(chain.model, params), log_totals.sum(), jnp.nan)
    return Pass(value, gradient._replace(params=total), review)


def _review(
    chain: Chain,
    params: Params,
    grid: Grid,
    rows: Rows,
    tolerance: Scalar,
    log_totals: Float[Array, "blocks B"],
    totals: Float[Array, "blocks N"],
    moments: tuple[Float[Array, "blocks B"], Float[Array, "blocks B"]] | None,
    errors: Float[Array, "blocks B 2"] | None,
) -> Review:
    """`totals` are the smoothed probabilities of the nodes, summed over each block's rows."""
    totals, offsets, zero = totals.sum(0), chain.offsets(grid), jnp.zeros_like(grid.spacing)
    means, shift, deviation = rows.centre, zero, zero
    if moments is not None:
        means, shift = means + moments[0], jnp.abs(moments[0]).max()
        deviation = jnp.sqrt((moments[1] - moments[0] ** 2).max())
    # Paths that leave the grid are dropped. If the posterior spans many nodes, that depletes the
    # edge nodes, so scale their mass up.
    edges = edge_mass(totals) * jnp.maximum(deviation / (SLOW * grid.spacing), 1)
    # The tail from each node outwards; a product with a triangle compiles sooner than a `cumsum`.
    triangle, negligible = np.tri(chain.nodes, dtype=totals.dtype), EDGE_SHARE * tolerance
    tails = jnp.stack([triangle @ totals, totals @ triangle])
    spare = jnp.maximum(jnp.sum(tails < negligible, axis=1) - 1, 0) * (edges < negligible)
    reach = jnp.stack([-offsets[0], offsets[-1]]) - grid.spacing * spare
    surprise = jnp.where(rows.day.observed, -log_totals - (means + rows.day.shift) / 2, 0).max()
    known = jnp.where(rows.used, means, jnp.nan).ravel()
    least_reach = chain.least_reach(params, known, deviation, surprise)
    error = zero
    if errors is not None:  # the estimates have either sign, and must not be trusted to cancel
        error = jnp.abs(errors.sum((0, 1))).sum() + jnp.linalg.norm(errors[..., 0])
    return Review(means.ravel(), shift, deviation, edges, reach, least_reach, error)


def forward_only(chain: Chain, params: Params, data: Data, grid: Grid) -> tuple[Scalar, Scalar]:
    """The log-likelihood, and the probability that the path touches an edge of the grid."""
    rows = chain.rows(data, chain.in_blocks(data, days_of(chain.model, params, data)), grid)

    def step(predicted: Array, rows: Rows) -> tuple[Array, tuple[Array, Array]]:
        block = chain.block(params, grid, rows)
        return recursion.forward_to_edges(block, rows.used, predicted)

    first = chain.first(params, grid)
    start = jnp.stack([first, jnp.zeros_like(first)], 1)
    log_totals, touched = scan_blocks(step, start, rows, blocks_used(rows))
    return log_totals.sum(), jnp.where(rows.used & ~rows.linked, touched, 0).sum()
