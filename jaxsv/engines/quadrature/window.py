"""A grid that follows the posterior mode of a Gaussian state, and the chain on it.

Day t has the nodes centres[t] + spacing * u, for N whole numbers u. The trapezoid rule's error
falls as exp(-2 pi^2 s^2 / spacing^2), where s is the posterior deviation of one day's move, so the
spacing is never much above s. A coarser grid would overstate the likelihood, and draw an
optimiser to it. A grid that is too narrow can only understate it.

The chain has a row for each state a[0] to a[T]. Day t's log-variance is read off row t, or off row
t + 1 when its own shock forms it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.backend.programs import program
from jaxsv.engines.gaussian import Sites, condition, joint_covariances, means
from jaxsv.engines.mode import Signal, expand, prior_signal
from jaxsv.engines.quadrature.chain import Chain, Forward
from jaxsv.engines.quadrature.ladder import DENSITY_SPACING
from jaxsv.engines.quadrature.links import Constant, Link, Pairwise, Shifted, offsets
from jaxsv.models.data import Data, Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.laws import Params
from jaxsv.numerics.special import LOG_2PI, log_normal

MOVE_SPACING = 1.05  # in posterior deviations of a day's move
LONG = 30_000  # beyond this many days, each day's share of the tolerance calls for a better grid
STRAINED = 6.0  # a shock this large at the mode suggests that there is another mode
RIVAL_REACH = 3.0  # in multiples of that shock's move
SHOCK_STEP, SHOCK_REACH = 0.4, 20  # the nodes of a same-day shock, on either side of zero


class Window(NamedTuple):
    """Where a Gaussian approximation puts the state, and how fine a grid it asks for."""

    hint: Signal
    sites: Sites
    centres: Float[Array, " T+1"]  # of h
    deviation: Float[Array, ""]  # the largest of any day, and a little more in a long series
    span: Float[Array, ""]  # a half-width that must be covered whatever the deviation
    coarsest: Float[Array, ""]
    stretch: Float[Array, ""]  # multiplies the spacing, for a second opinion


@program
def survey(
    model: GaussianStateModel, params: Params, data: Data, mode: Signal, sites: Sites | None
) -> Window:
    """Place the window, given the mode, or given sites where that is no guide."""
    params, data = jax.lax.stop_gradient((params, data.extended()))
    days = days_of(model, params, data)
    if sites is None:
        sites = expand(model, params, days, _one_more(mode))
    elif len(sites.value) < len(data.y):
        sites = jax.tree.map(_one_more, sites)
    posterior = condition(model.dynamics(params), prior_signal(model, params, days), sites)
    dynamics, counts = posterior.dynamics, jnp.arange(len(data.y)) <= data.length
    days, loading = rows_of(dynamics, days)
    variance = loading**2 * jnp.max(jnp.where(counts, joint_covariances(posterior)[:, 0, 0], 0))
    move = jnp.min((loading * dynamics.impact[0, 0] * posterior.root[:, 0, 0]) ** 2)
    coarsest = jax.lax.rsqrt(1 / (MOVE_SPACING**2 * move) + 1 / DENSITY_SPACING**2)
    # Both errors add over the days, and fall as Gaussian tails in the fineness and in the width.
    excess = jnp.log(jnp.maximum(data.length / LONG, 1)).astype(move.dtype)
    coarsest *= jax.lax.rsqrt(1 + excess * MOVE_SPACING**2 / (2 * jnp.pi**2))
    variance *= 1 + excess / 10
    path = means(posterior)
    span = jnp.zeros_like(coarsest)
    if dynamics.leverage is not None and dynamics.lead is None:
        # A huge jump may have a rival explanation: a very low h the day before, whose huge z drives
        # the shock. Nothing near the mode shows that, so reach as far as the prior can pay for.
        strain = jnp.max(jnp.abs(path.joint[:, 1]))
        rival = strain * jnp.abs(loading * dynamics.impact[0, 0]) * RIVAL_REACH
        span = jnp.where(strain > STRAINED, rival, 0)
    centres = dynamics.level + days.shift + loading * path.joint[:, 0]
    return Window(mode, sites, centres, jnp.sqrt(variance), span, coarsest, jnp.ones_like(span))


def _one_more(rows: Array) -> Array:
    return jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1))


def rows_of(dynamics: Dynamics, days: Day) -> tuple[Day, Array]:
    """The day that each row of the chain scores, and the change in its h for a unit of state."""
    if dynamics.lead is None:
        return days, dynamics.loading[0]
    return jax.tree.map(lambda x: jnp.roll(x, 1), days), dynamics.lead[0] / dynamics.impact[0, 0]


class Grid(NamedTuple):
    """The chain, and how to read it.

    The log-likelihood is the chain's log total plus the sum of `constants`. The state's law on row
    t, before that row's density, is proportional to `arriving[t] * exp(entering[t] * u)`.
    """

    chain: Chain
    constants: Float[Array, " T"]
    h: Float[Array, "T N"]
    entering: Float[Array, " T"]
    days: slice  # the rows that hold the days' log-variances
    blind_link: Link | None  # the moves without their returns, if a link holds its own row's return


def build(
    model: GaussianStateModel,
    params: Params,
    data: Data,
    window: Window,
    nodes: int,
    spacing: Array,
) -> Grid:
    """The chain for a series. It has one day more, since the last return may move the state."""
    data = data.extended()
    days, dynamics = days_of(model, params, data), model.dynamics(params)
    (rows, loading), same_day = rows_of(dynamics, days), dynamics.lead is not None
    phi, sigma, level = (
        dynamics.transition[0, 0],
        dynamics.impact[0, 0],
        dynamics.level + rows.shift,
    )
    u = offsets(jnp.empty(nodes, spacing.dtype))

    # The nodes stand still in h as the parameters move, so few derivatives touch every node.
    middles = window.centres.at[0].set(level[0]) if dynamics.known_start else window.centres
    h = middles[:, None] + spacing * u
    density = _at_nodes(partial(model.log_day, params), rows, h)
    centres, cell = (middles - level) / loading, spacing / loading
    if dynamics.known_start:
        first = jnp.where(u == 0, 0 * u, -1e4)
    else:
        first = log_normal(centres[0] + cell * u, 0, dynamics.first_root[0, 0] ** 2)
        first += jnp.log(jnp.abs(cell))

    # The shock from node i to node j is drift[t] + step * (u[j] - phi u[i]).
    step = cell / sigma
    drift = jnp.pad(centres[1:] - phi * centres[:-1], (0, 1)) / sigma
    daily = jnp.log(jnp.abs(step)) - LOG_2PI / 2
    entering = leaving = jnp.zeros_like(drift)
    link: Link
    blind_link = None
    if same_day:
        blind_link = Shifted(step * phi * u - drift[:, None], jnp.full_like(drift, step))
        today = days, jnp.roll(h, -1, axis=0), drift
        link = Pairwise((params, dynamics, step), today, partial(_log_pairs, model))
    elif dynamics.leverage is None:
        # The square of the shock splits into a constant matrix and a tilt of either day's nodes.
        link = Constant(jnp.exp(-0.5 * (step * (u - phi * u[:, None])) ** 2))
        entering, leaving = -step * jnp.pad(drift[:-1], (1, 0)), step * phi * drift
        daily -= drift**2 / 2
    elif (z := _at_nodes(lambda day, h: model.normal_score(params, h, day), days, h)) is not None:
        rho = jnp.where(days.observed, dynamics.leverage[0], 0)
        sharp = jax.lax.rsqrt(1 - rho**2)
        mean = (
            (sharp * rho)[:, None] * z
            + (sharp * step * phi)[:, None] * u
            - (sharp * drift)[:, None]
        )
        link = Shifted(mean, sharp * step)
        daily += jnp.log(sharp)
    else:
        link = Pairwise((params, dynamics, step), (days, h, drift), partial(_log_pairs, model))
    linked = jnp.arange(len(drift)) < data.length
    chain = Chain(first, density, entering + jnp.where(linked, leaving, 0), link, data.length)
    at = slice(1, None) if same_day else slice(None, -1)
    return Grid(chain, jnp.where(linked, daily, 0), h, entering, at, blind_link)


def blind(grid: Grid, window: Window) -> Array:
    """An infinite error if the grid does not reach to where a second mode might be."""
    return jnp.where(grid.h[0, -1] - grid.h[0, 0] < 1.8 * window.span, jnp.inf, 0)


def filter_laws(grid: Grid, sweep: Forward) -> tuple[Float[Array, "T N"], Float[Array, "T N"]]:
    """The log-probability of each day's nodes given earlier returns, alone and with its return."""
    chain = grid.chain
    if grid.blind_link is None:
        untilted = jnp.log(sweep.arriving) + grid.entering[:, None] * offsets(grid.h)
        before = jax.nn.log_softmax(untilted[:-1])
        return before, before + chain.density[:-1]
    laws = sweep.arriving * sweep.weights

    def log_moved(link: Link) -> Array:
        moves = laws / laws.sum(1, keepdims=True), link.daily
        return jnp.log(jax.lax.map(lambda day: link.advance(*day), moves)[:-1])

    joint = log_moved(chain.link) + grid.constants[:-1, None] + chain.density[1:]
    return jax.nn.log_softmax(log_moved(grid.blind_link)), joint


def markov_states(
    model: GaussianStateModel,
    params: Params,
    data: Data,
    grid: Grid,
    sweep: Forward,
    predicted: Float[Array, "T N"],
    rows: Array,
) -> tuple[Float[Array, "R points n"], Float[Array, "R points"], Array]:
    """The nodes of some days as Markov states, their predicted weights, and any further error."""
    dynamics = model.dynamics(params)
    days, loading = rows_of(dynamics, days_of(model, params, data.extended()))
    a = (grid.h[rows] - dynamics.level - days.shift[rows, None]) / loading
    if dynamics.lead is None:
        return a[..., None], predicted[rows], jnp.zeros((), a.dtype)
    # The state holds the day's own shock, which earlier returns say nothing of.
    shock = SHOCK_STEP * jnp.arange(-SHOCK_REACH, SHOCK_REACH + 1, dtype=a.dtype)
    laws = (sweep.arriving * sweep.weights)[rows, :, None] * jnp.exp(-(shock**2) / 2)
    states = jnp.stack(jnp.broadcast_arrays(a[..., None], shock), -1).reshape(len(rows), -1, 2)
    spread = 1 if dynamics.leverage is None else 1 - dynamics.leverage[0] ** 2
    error = 2 * jnp.exp(-2 * (jnp.pi / SHOCK_STEP) ** 2 * spread)
    return states, (laws / laws.sum((1, 2), keepdims=True)).reshape(len(rows), -1), error


def _at_nodes(function: Any, days: Day, h: Float[Array, "T N"]) -> Any:
    return jax.vmap(jax.vmap(function, (None, 0)))(days, h)


def _log_pairs(
    model: GaussianStateModel,
    shared: tuple[Params, Dynamics, Array],
    today: tuple[Day, Array, Array],
) -> Float[Array, "N N"]:
    (params, dynamics, step), (day, h, drift) = shared, today
    u = offsets(h)
    shock = drift + step * (u - dynamics.transition[0, 0] * u[:, None])
    if dynamics.leverage is None:
        return -(shock**2) / 2
    along = 0 if dynamics.lead is None else 1  # h is that of the node left, or of the one reached
    row = jax.vmap(lambda h, w: model.log_coupling(params, h, w, day), (None, 0))
    coupling = jax.vmap(row, (0, along), along)(h, dynamics.leverage[0] * shock)
    return jnp.where(day.observed, coupling, 0) - shock**2 / 2
