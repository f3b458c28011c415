"""Where a grid lies, and how far apart its nodes are."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.control import array_module
from jaxsv.core.types import Scalar
from jaxsv.engines.quadrature.chain import Grid, Scales
from jaxsv.engines.quadrature.passes import EDGE_SHARE, Review
from jaxsv.models.data import Data, convolved, observed_mean

DENSITY_SPACING = 0.75  # a return's density in h needs this spacing, however wide the moves are
LONG = 30_000  # beyond this many days, each day's share of the tolerance calls for a finer grid
DEVIATIONS = 4.2  # the least reach, in posterior standard deviations of the least certain day


class Window(NamedTuple):
    """Where the next grid should lie: from centres - reach[0] to centres + reach[1]."""

    centres: Float[Array, " rows"]
    reach: Float[Array, " 2"]


def ends_of(window: Window) -> Float[Array, " 2"]:
    """The lower and upper end of a window on its first row."""
    return window.centres[0] + window.reach * np.array([-1, 1], window.reach.dtype)


def coarsest_spacing(scales: Scales, data: Data) -> Scalar:
    """The largest spacing that resolves every move and every return's density."""
    xp, dtype = array_module(scales, data.length), scales.level.dtype
    excess = xp.log(xp.maximum(xp.asarray(data.length, dtype) / LONG, 1))
    return ((scales.move_deviation**-2 + DENSITY_SPACING**-2) * (1 + excess / 18)) ** -0.5


def placed(window: Window, nodes: Any, coarsest: Scalar, blurred: Any = False) -> Grid:
    """A grid of `nodes` nodes over a window. Nodes to spare make it both finer and wider."""
    xp, (below, above) = array_module(window, nodes, coarsest, blurred), window.reach
    gaps = xp.asarray(nodes - 1, below.dtype)
    finest = (below + above) / gaps
    spacing = xp.minimum(coarsest, coarsest ** (2 / 3) * finest ** (1 / 3))
    spacing = xp.where(blurred, finest, spacing)
    middle = xp.round(gaps / 2 + (below - above) / (2 * spacing))
    return Grid(window.centres, spacing, xp.asarray(middle), xp.asarray(blurred))


@np.errstate(all="ignore")
def range_of_returns(data: Data) -> tuple[Scalar, Scalar]:
    """The log-variances of the calmest month and the wildest week, each with a margin."""
    y, xp = data.unpadded().y, array_module(data)
    observed, variance = ~xp.isnan(y), data.scale**2
    squares = xp.where(observed, (y - observed_mean(y)) ** 2 + 1e-3 * variance, 0)

    def moving_variance(days: int) -> Array:
        total, seen = (convolved(x, np.ones(days, y.dtype)) for x in (squares, observed))
        return xp.where(seen > days / 2, total / seen, variance)

    calm = xp.minimum(xp.log(moving_variance(21).min()), xp.log(variance) - 1)
    wild = xp.maximum(xp.log(moving_variance(5).max()), xp.log(variance) + 1)
    return calm - 1, wild + 1


def first_window(scales: Scales, data: Data, rows: int) -> Window:
    """Every log-variance that the first day's distribution or the returns suggest."""
    xp, (low, high) = array_module(scales, data), range_of_returns(data)
    prior = xp.abs(scales.first_means) + xp.minimum(5 * scales.first_deviation, 3)
    reach = xp.maximum(xp.stack([scales.level - low, high - scales.level]) + 0.5, prior)
    return Window(xp.full(rows, scales.level), reach)


def levelled(grid: Grid, nodes: Any) -> Window:
    """A window with one centre for all rows that covers the middle of every row of a grid."""
    xp, low, high = array_module(grid, nodes), grid.centres.min(), grid.centres.max()
    reach = (high - low + grid.spacing * xp.asarray(nodes, low.dtype)) / 2
    return Window(xp.full(len(grid.centres), (low + high) / 2), xp.stack([reach, reach]))


def next_window(
    grid: Grid, review: Review, coarsest: Scalar, tolerance: Scalar, follows: bool
) -> Window:
    """Where a pass says that the posterior lies."""
    xp = array_module(grid, review)
    # Where the grid cut the posterior off, go as much further as a normal tail would need.
    excess = xp.log(xp.maximum(review.edges / (EDGE_SHARE * tolerance), 1))
    reach = review.reach + (xp.sqrt(1 + excess / 8) - 1) * review.reach.mean()
    if not follows:
        return Window(review.means, reach)
    # Re-centring saves up to `shift`, but the grid keeps `DEVIATIONS` standard deviations.
    reach = xp.maximum(reach - review.shift, DEVIATIONS * review.deviation)
    # A persistent state's posterior standard deviation grows as the square root of its
    # transition's. Undo what blurring added to it.
    cut_off = review.edges.sum() > 1
    blur = xp.where(grid.blurred & ~cut_off, xp.clip(grid.spacing / coarsest, 1, 9), 1)
    return Window(review.means, xp.maximum(reach / xp.sqrt(blur), review.least_reach))
