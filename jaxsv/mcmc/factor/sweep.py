"""One sweep of a factor model, and the sampler made of it."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.backend.programs import program
from jaxsv.core.errors import check_count
from jaxsv.core.spec import Count
from jaxsv.core.types import Scalar
from jaxsv.distributions import priors as laws
from jaxsv.engines.results import States
from jaxsv.mcmc.base import Draw, Kernel, Report, Sampler
from jaxsv.mcmc.factor import loadings, volatility
from jaxsv.mcmc.factor.loadings import NormalPrior, Sums
from jaxsv.mcmc.factor.random_walk import Draws, elementwise, learnt, log_priors
from jaxsv.mcmc.factor.tails import Tails, move_tails
from jaxsv.mcmc.factor.volatility import Paths, Sightings, Steps, law_of, live_days
from jaxsv.mcmc.modes import first_positions
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.panel import FactorSV
from jaxsv.numerics.keys import fold
from jaxsv.numerics.special import fast_exp

SCATTER = 0.1  # of the chains' first positions


class State(NamedTuple):
    """One chain. `usual` and `steps` are learnt in the warm-up, and then stay as they are."""

    position: Position
    h: Paths
    tails: Tails
    usual: Paths
    steps: Steps
    sweeps: Float[Array, ""]


class Info(NamedTuple):
    """The share of the paths' blocks that moved, and whether the state is not finite."""

    acceptance: Float[Array, ""]
    failed: Bool[Array, ""]


class FactorGibbs(Sampler):
    """Factors, loadings and all the log-variances in turn, with interweaving.

    The tuning is the number of sweeps for which the chains go on learning.

    Args:
        warmup: the sweeps of each chain that tune it.
        thin: the sweeps behind each draw.
        block: the days of a path that are taken or left together.
    """

    name: ClassVar[str] = "gibbs"
    description: ClassVar[str] = "Gibbs sampler with interweaving (exact)"

    warmup: int = 600
    thin: int = 3
    block: int = 64

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, 20, 10**7)
        check_count("thin", self.thin, 1, 10_000)
        check_count("block", self.block, 2, 1024)

    def unsupported_reason(self, target: Target) -> str | None:
        if not isinstance(target.model, FactorSV):
            return "it is not a factor model"
        if target.model.correlated_errors:
            return "its errors are not independent given the factors"
        for name in target.priors:
            if type(elementwise(target, name).law.family).__module__ != laws.__name__:
                return f"the prior of {name!r} must be one of scipy.stats"
        return loadings.linear_unsupported_reason(target)

    def advice(self, tuning: Any) -> str:
        return (
            "raise thin= and warmup=; if a factor absorbs one series, give mu a narrower prior; if"
            " the loadings still disagree, use fewer factors"
        )

    def kernel(self, target: Target, tuning: Any) -> Kernel:
        def once(state: State, key: PRNGKeyArray) -> tuple[State, Scalar]:
            rate = jnp.where(state.sweeps < tuning, (1 + state.sweeps / 20) ** -0.6, 0)
            state, moved = sweep(target, state, self.block, rate, key)
            memory = jnp.where(rate > 0, 4 / (4 + state.sweeps), 0)
            usual = state.usual + memory * (state.h - state.usual)
            return state._replace(usual=usual, sweeps=state.sweeps + 1), moved

        def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
            state, moved = jax.lax.scan(once, state, jax.random.split(key, self.thin))
            return state, Info(moved.mean(), ~jnp.isfinite(state.position).all())

        return Kernel(lambda at, key: first_state(target, at), step)

    def read(self, target: Target, state: State, info: Info) -> Draw:
        path = state.h - law_of(target.model, target.params(state.position)).mu
        return Draw(state.position, *info, States(path.astype(jnp.float32)))

    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Any, State]:
        tuning = np.asarray(self.warmup, target.data.y.dtype)
        states = _scattered(target, Count(value=chains), fold(key, 0))
        rounds = -(-self.warmup // (self.thin * self.chunk(tuning)))
        for index in range(rounds):
            states, _ = self.advance(target, tuning, states, fold(key, index + 1))
            jax.block_until_ready(states)
            report((index + 1) / rounds)
        return tuning, states


@program
def _scattered(target: Target, chains: Count, key: PRNGKeyArray) -> State:
    centre = first_positions(target)[0]
    away = jax.random.normal(key, (chains.value, len(centre)), centre.dtype)
    return jax.vmap(lambda at: first_state(target, at))(centre + SCATTER * away)


def first_state(target: Target, position: Position) -> State:
    """A chain with every path at its level."""
    model: Any = target.model
    y, n, k, m = target.data.y, model.series, model.factors, model.state_size
    h = jnp.broadcast_to(law_of(model, target.params(position)).mu, (len(y), m))
    tails = Tails(
        jnp.ones(y.shape if model.errors == "t" else (), y.dtype),
        jnp.zeros(y.shape if model.jumps else (), y.dtype),
    )
    shapes = {"towed": (m, 3), "centred": (m, 3), "scales": (1, k), "constants": (n, 1)}
    shapes |= {"nu": (n, 1), "jumps": (n, 3), "correlations": (1, k * (k - 1) // 2)}
    shapes["towed correlations"] = shapes["correlations"]
    steps = {
        name: jnp.tile(0.1 * jnp.eye(d, dtype=y.dtype), (lanes, 1, 1))
        for name, (lanes, d) in shapes.items()
    }
    steps["angle"] = jnp.full(m, 0.3, y.dtype)
    return State(position, h, tails, h, steps, jnp.zeros((), y.dtype))


def sweep(
    target: Target, state: State, block: int, rate: Scalar, key: PRNGKeyArray
) -> tuple[State, Scalar]:
    """Every step once. The factors are drawn first, so the state need not hold them."""
    model: Any = target.model
    position, h, tails, usual, steps, sweeps = state
    k, keys, params = model.factors, jax.random.split(key, 9), target.params(position)
    seen, live = target.data.observed, live_days(target)
    y, B = jnp.where(seen, target.data.y, 0), loadings.coefficients(params)
    moving = model.idiosyncratic == "sv"
    own, precisions = stored(
        (fast_exp(-h[:, :k]), fast_exp(-(h[:, k:] if moving else params["mu"]))), h
    )
    net, weights = stored((y - tails.jumps, seen * precisions * tails.precisions), h)

    f = loadings.draw_factors(B, net, weights, own, keys[0])
    sums, prior = Sums.of(f, net, weights, own * live), NormalPrior.draw(target, B, keys[1])
    B = loadings.draw_loadings(B, prior, sums, keys[2])
    B, sums, transform = loadings.shear(B, prior, sums, keys[3])
    if "loadings" in target.priors:
        rescaled = partial(loadings.rescaled, B, prior, sums)
        logs, position, scales = _rescale(
            target, position, h, rescaled, steps["scales"], rate, keys[4]
        )
        B, steps = rescaled(logs)[0], steps | {"scales": scales}
        h = h - 2 * jnp.pad(logs, (0, h.shape[1] - k))
        transform *= jnp.exp(-jnp.append(logs, 0))
    f, position = f @ transform, loadings.located(target, position, B)

    errors = y - f @ B.T
    position, steps, tails = move_tails(
        target, position, steps, tails, errors, precisions, rate, keys[5]
    )
    squares = seen * (errors - tails.jumps) ** 2 * tails.precisions
    sightings = Sightings(f[:, :k] ** 2 * live, jnp.tile(live, k), usual)
    if moving:
        sightings = Sightings(
            jnp.hstack([sightings.squares, squares]), jnp.hstack([sightings.seen, seen]), usual
        )
    else:
        position, steps = volatility.move_constants(target, position, steps, squares, rate, keys[6])
    turn = sweeps.astype(jnp.int32) % k
    position, steps, h, moved = volatility.move_volatility(
        target, position, steps, h, stored(sightings, h), block, turn, rate, keys[7]
    )
    if "shock_correlation" in target.priors and k > 1:
        position, steps, h = volatility.move_correlations(
            target, position, steps, h, sightings.squares[:, :k], rate, keys[8]
        )
    return State(position, h, tails, usual, steps, sweeps), moved


def _rescale(
    target: Target,
    position: Position,
    h: Paths,
    rescaled: Callable[[Array], tuple[Array, Array]],
    steps: Array,
    rate: Scalar,
    key: Array,
) -> tuple[Float[Array, " K"], Position, Array]:
    """A random walk on the factors' log scales. A free `factor_mu` shifts with the paths."""
    model: Any = target.model
    k, params, live = model.factors, target.params(position), live_days(target)
    law, at = volatility.factor_law(model, params), target.layout.slices.get("factor_mu")
    # A shift of each path by s changes its standardised shocks by s times these.
    first, later = jnp.sqrt(1 - law.phi**2) / law.sigma, (1 - law.phi) / law.sigma
    shocks = volatility.shocks_of(law, h[:, :k], live)
    precision = jnp.linalg.inv(params.get("shock_correlation", jnp.eye(k, dtype=h.dtype)))
    slope = first * (precision @ shocks[0]) + later * (precision @ shocks[1:].sum(0))
    bend = precision * (first * first[:, None] + (live.sum() - 1) * later * later[:, None])

    def shifted(logs: Array) -> Position:
        if at is None:
            return position
        return position.at[at].set(target.priors["factor_mu"].unconstrain(law.mu - 2 * logs))

    def density(logs: Array) -> Scalar:
        value = rescaled(logs)[1]
        if at is None:
            return value + 2 * logs @ slope - 2 * logs @ bend @ logs
        prior, z = elementwise(target, "factor_mu"), shifted(logs)[at]
        volume = prior.law.family.log_slope(prior.offset + prior.slope * z)
        return value + (log_priors(target, shifted(logs))[at] - volume).sum()

    def step(carry: Any, draws: Draws) -> tuple[Any, None]:
        logs, height, steps = carry
        there = logs + steps[0] @ draws.normals[0]
        value = density(there)
        taken = draws.log_uniforms[0] < value - height
        steps = learnt(steps, draws.normals, (value - height)[None], rate)
        return (jnp.where(taken, there, logs), jnp.where(taken, value, height), steps), None

    zeros = jnp.zeros(k, h.dtype)
    start = zeros, density(zeros), steps
    logs, _, steps = jax.lax.scan(step, start, Draws.of(key, 5 * k, steps))[0]
    return logs, shifted(logs), steps
