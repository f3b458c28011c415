"""A grid that follows the posterior mode of a Gaussian state, and the chain on it.

Day t has the nodes centres[t] + spacing * u, for N whole numbers u. The trapezoid rule's error
falls as exp(-2 pi^2 s^2 / spacing^2), where s is the posterior deviation of one day's move, so the
spacing is never much above s. A coarser grid would overstate the likelihood, and draw an
optimiser to it. A grid that is too narrow can only understate it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.engines.gaussian import covariances, means
from jaxsv.engines.mode import Signal, approximate, prior_signal
from jaxsv.engines.quadrature.chain import Chain
from jaxsv.engines.quadrature.links import Constant, Link, Pairwise, Shifted, offsets
from jaxsv.models.data import Data, Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import days_of
from jaxsv.numerics.laws import Params
from jaxsv.numerics.programs import program
from jaxsv.numerics.special import LOG_2PI, log_normal

# A return's density is not Gaussian in h. It needs a spacing below this, however wide the prior.
DENSITY_SPACING = 0.75
MOVE_SPACING = 1.05  # in posterior deviations of a day's move
STRAINED = 6.0  # a shock this large at the mode suggests that there is another mode
RIVAL_REACH = 3.0  # in multiples of that shock's move


class Window(NamedTuple):
    """Where the Laplace approximation puts the state, and how fine a grid it asks for."""

    hint: Signal
    centres: Float[Array, " T+1"]  # of h
    deviation: Float[Array, ""]  # the largest of any day
    span: Float[Array, ""]  # a half-width that must be covered whatever the deviation
    coarsest: Float[Array, ""]
    stretch: Float[Array, ""]  # multiplies the spacing, for a second opinion


@program
def survey(model: GaussianStateModel, params: Params, data: Data, mode: Signal) -> Window:
    """Place the window, given the mode."""
    params, data = jax.lax.stop_gradient((params, data.extended()))
    posterior = approximate(
        model, params, days_of(model, params, data), jnp.pad(mode, ((0, 1), (0, 0)))
    )
    dynamics, counts = posterior.dynamics, jnp.arange(len(data.y)) <= data.length
    variance = jnp.max(jnp.where(counts, covariances(posterior)[:, 0, 0], 0))
    move = jnp.min((dynamics.loading[0] * dynamics.impact[0, 0] * posterior.root[:, 0, 0]) ** 2)
    coarsest = jax.lax.rsqrt(1 / (MOVE_SPACING**2 * move) + 1 / DENSITY_SPACING**2)
    path = means(posterior)
    span = jnp.zeros_like(coarsest)
    if dynamics.leverage is not None:
        # A huge jump may have a rival explanation: a very low h the day before, whose huge z drives
        # the shock. Nothing near the mode shows that, so reach as far as the prior can pay for.
        strain = jnp.max(jnp.abs(path.joint[:, 1]))
        rival = strain * jnp.abs(dynamics.loading[0] * dynamics.impact[0, 0]) * RIVAL_REACH
        span = jnp.where(strain > STRAINED, rival, 0)
    return Window(mode, path.signal[:, 0], jnp.sqrt(variance), span, coarsest, jnp.ones_like(span))


class Grid(NamedTuple):
    """The chain, and how to read it.

    The log-likelihood is the chain's log total plus `constant`. The state's predicted law on day t
    is proportional to `arriving[t] * exp(entering[t] * u)`.
    """

    chain: Chain
    constant: Float[Array, ""]
    h: Float[Array, "T N"]
    entering: Float[Array, " T"]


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
    phi, sigma, loading = dynamics.transition[0, 0], dynamics.impact[0, 0], dynamics.loading[0]
    u = offsets(jnp.empty(nodes, spacing.dtype))

    # The nodes stand still in h as the parameters move, so few derivatives touch every node.
    h = window.centres[:, None] + spacing * u
    density = _at_nodes(partial(model.log_signal, params), days, h)
    centres, cell = (
        (window.centres - prior_signal(model, params, days)[:, 0]) / loading,
        spacing / loading,
    )
    first = log_normal(centres[0] + cell * u, 0, dynamics.first_root[0, 0] ** 2) + jnp.log(
        jnp.abs(cell)
    )

    # The shock from node i to node j is drift[t] + step * (u[j] - phi u[i]).
    step = cell / sigma
    drift = jnp.pad(centres[1:] - phi * centres[:-1], (0, 1)) / sigma
    daily = jnp.log(jnp.abs(step)) - LOG_2PI / 2
    entering = leaving = jnp.zeros_like(drift)
    link: Link
    if dynamics.leverage is None:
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
    return Grid(chain, jnp.where(linked, daily, 0).sum(), h, entering)


def _at_nodes(function: Any, days: Day, h: Float[Array, "T N"]) -> Any:
    return jax.vmap(jax.vmap(function, (None, 0)))(days, h)


def _log_pairs(
    model: GaussianStateModel,
    shared: tuple[Params, Dynamics, Array],
    today: tuple[Day, Array, Array],
) -> Float[Array, "N N"]:
    (params, dynamics, step), (day, h, drift) = shared, today
    assert dynamics.leverage is not None
    u = offsets(h)
    shock = drift + step * (u - dynamics.transition[0, 0] * u[:, None])
    coupling = jax.vmap(jax.vmap(lambda h, w: model.log_coupling(params, h, w, day), (None, 0)))
    return jnp.where(day.observed, coupling(h, dynamics.leverage[0] * shock), 0) - shock**2 / 2
