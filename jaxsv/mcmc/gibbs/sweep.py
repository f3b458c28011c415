"""What the classical samplers share: the sweep, the start and the warm-up.

A sweep moves the path given the parameters, which is each sampler's own part, and then the
parameters given the path (`parameters`).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.devices import across
from jaxsv.backend.programs import heavy, program
from jaxsv.backend.threefry import standard
from jaxsv.core.errors import check_choice, check_count
from jaxsv.core.spec import Count
from jaxsv.engines.results import States
from jaxsv.mcmc.base import Draw, Kernel, Report, Sampler
from jaxsv.mcmc.gibbs.noise import normals
from jaxsv.mcmc.gibbs.parameters import hold, move_parameters
from jaxsv.mcmc.gibbs.path import Moved, Path, PathLaw, path_law
from jaxsv.mcmc.gibbs.smoother import Sites, smooth
from jaxsv.mcmc.modes import find_modes
from jaxsv.mcmc.target import Position, Target
from jaxsv.models.gaussian_state import GaussianStateModel, outline

ACCEPTANCE = 0.55  # below which the warm-up shortens a parameter move
ADAPTATIONS = 20
DISPERSION = 1.5  # of the starts, in standard deviations of their mode
RIVAL = 5.0  # a mode whose log-mass is this near the greatest also starts chains
WORK = 1_500_000  # days times sweeps, for each chain in one program


class State(NamedTuple):
    """One chain."""

    position: Position
    path: Path


class Info(NamedTuple):
    """The mean acceptance of the path's, the centred and the non-centred moves."""

    acceptance: Float[Array, " 3"]
    failed: Bool[Array, ""]


class Tuning(NamedTuple):
    """What the parameter moves take from the warm-up. Any positive values leave them exact."""

    floor: Position  # the curvature of the prior
    steps: Float[Array, " 2"]  # of the centred and the non-centred move, at most 1
    chunk: int = 1


class Gibbs(Sampler):
    """A sampler that holds the path of a scalar Gaussian state.

    Args:
        warmup: the number of sweeps before the first draw, at least.
        thin: the number of sweeps for each draw.
        interweave: follow the centred move of the parameters with a non-centred one.
    """

    warmup: int = 2000
    thin: int = 10
    interweave: bool = True

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, 0, 10**8)
        check_count("thin", self.thin, 1, 10**5)
        check_choice("interweave", self.interweave, (False, True))

    def move_path(self, law: PathLaw, x: Path, key: PRNGKeyArray) -> Moved:
        """A move that leaves the posterior of the path, given the parameters, unchanged."""
        raise NotImplementedError

    def unsupported_reason(self, target: Target) -> str | None:
        if not isinstance(target.model, GaussianStateModel):
            return "its state is not Gaussian"
        shape = outline(target.model)
        if (shape.state, shape.shocks) != (1, 1):
            return "it needs a state of one number, moved by one shock"
        return None

    def kernel(self, target: Target, tuning: Tuning) -> Kernel:
        return Kernel(
            lambda position, key: _start(target, position, key),
            lambda key, state: _sweeps(self, target, tuning, self.thin, key, state),
        )

    def read(self, target: Target, state: State, info: Info) -> Draw:
        law = path_law(target, state.position)
        h = law.mean + law.signal(state.path)[0]
        return Draw(state.position, info.acceptance[0], info.failed, States(h))

    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Tuning, State]:
        search, scatter, key = _split(key)
        tuning, states = _disperse(target, search, scatter, chains)
        days = 1 << max(8, (int(target.data.length) - 1).bit_length())
        chunk = int(np.clip(WORK // (days * self.thin), 1, 25))
        tuning = tuning._replace(chunk=chunk)
        sweeps = int(np.clip(self.warmup // (ADAPTATIONS * chunk), 1, self.thin))
        rounds = math.ceil(self.warmup / (sweeps * chunk))
        for done in range(1, rounds + 1):
            key, now, _ = _split(key)
            states, _, rates = _run(self, Count(value=chunk), target, tuning, sweeps, states, now)
            change = np.exp((np.asarray(rates)[1:] - ACCEPTANCE) * 3 / math.sqrt(done))
            steps: Any = np.clip(tuning.steps * change, 1e-3, 1)
            tuning = tuning._replace(steps=steps)
            report(done / rounds)
        return tuning, states

    def chunk(self, tuning: Tuning) -> int:
        return tuning.chunk

    def advance(
        self, target: Target, tuning: Tuning, states: State, key: PRNGKeyArray
    ) -> tuple[State, Draw]:
        rows = Count(value=tuning.chunk)
        return _run(self, rows, target, tuning, int(self.thin), states, key)[:2]

    def advice(self, tuning: Tuning) -> str:
        return f"raise thin (now {self.thin}) and warmup (now {self.warmup}), or use method='auto'"


def _start(target: Target, position: Position, key: PRNGKeyArray) -> State:
    """Draw the path as if each log square were h plus a normal error."""
    law = path_law(target, position)
    u, observed, _ = law.days
    typical = jnp.where(observed, jnp.abs(u), 0).sum() / jnp.maximum(observed.sum(), 1)
    squares = u**2 + jnp.where(typical > 0, 1e-2 * typical**2, 1)
    precision = jnp.full_like(u, 2 / math.pi**2)
    sites = Sites(precision * (jnp.log(squares) + 1.1 - law.mean), precision)
    zero = jnp.zeros(len(u) + 1, u.dtype)
    return State(position, smooth(law, sites, zero, law.random).path(normals(standard(key), zero)))


def _sweeps(
    sampler: Gibbs, target: Target, tuning: Tuning, count: Any, key: PRNGKeyArray, state: State
) -> tuple[State, Info]:
    moves = 1 + sampler.interweave

    def move(state: State, inputs: Any) -> Any:
        centred, step, key = inputs
        frame = hold(path_law(target, state.position), state.path, centred)
        position, x, *outcome = move_parameters(target, frame, tuning.floor, step, key, *state)
        return State(position, x), outcome

    def sweep(_: Any, carry: Any) -> Any:
        key, (position, x), total = carry
        keys = jax.random.split(key, 2 + moves)
        x, rate, failed = sampler.move_path(path_law(target, position), x, keys[1])
        state, rates = State(position, x), jnp.ones(3, x.dtype).at[0].set(rate)
        if target.size:
            inputs = jnp.arange(moves) == 0, tuning.steps[:moves], keys[2:]
            state, (taken, unsound) = jax.lax.scan(move, state, inputs)
            rates, failed = rates.at[1 : 1 + moves].set(taken), failed | unsound.any()
        return keys[0], state, Info(total.acceptance + rates / count, total.failed | failed)

    nothing = Info(jnp.zeros(3, state.path.dtype), jnp.bool_(False))
    return jax.lax.fori_loop(0, count, sweep, (standard(key), state, nothing))[1:]


@program
@heavy
def _run(
    sampler: Gibbs,
    rows: Count,
    target: Target,
    tuning: Tuning,
    sweeps: int,
    states: State,
    key: PRNGKeyArray,
) -> tuple[State, Draw, Float[Array, " 3"]]:
    """`sweeps` is traced, so that the warm-up and the draws share one program."""

    def draw(state: State, key: PRNGKeyArray) -> Any:
        state, info = _sweeps(sampler, target, tuning, sweeps, key, state)
        return state, (sampler.read(target, state, info), info.acceptance)

    keys = jax.random.split(key, (len(states.path), rows.value))
    states, (draws, rates) = across(lambda chain: jax.lax.scan(draw, *chain), (states, keys))
    return states, draws, rates.mean((0, 1))


@program
def _split(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key, 3))


def _disperse(
    target: Target, search: PRNGKeyArray, scatter: PRNGKeyArray, chains: int
) -> tuple[Tuning, State]:
    """The first tuning, and chains scattered about the modes that matter, taken in turn."""
    dtype = target.data.y.dtype
    centres, roots = np.zeros((chains, 0), dtype), np.zeros((chains, 0, 0), dtype)
    floor: Any = centres[0]
    if target.size:
        modes = find_modes(target, search)
        modes = [mode for mode in modes if mode.log_mass >= modes[0].log_mass - RIVAL]
        chosen = [modes[chain % len(modes)] for chain in range(chains)]
        centres = np.stack([mode.position for mode in chosen])
        roots = np.stack([np.linalg.cholesky(mode.covariance) for mode in chosen])
        # A prior may be straight at the mode, and still bound a direction that the days do not.
        least = 0.1 / np.diag(modes[0].covariance)
        floor = np.fmax(_curvature(target, centres[0]), least).astype(dtype)
    steps: Any = np.ones(2, dtype)
    return Tuning(floor, steps), _scatter(target, centres, roots, scatter)


@program
def _curvature(target: Target, position: Position) -> Position:
    return -jnp.diag(jax.jacfwd(jax.jacfwd(target.log_prior))(position))


@program
def _scatter(
    target: Target, centres: Float[Any, "c p"], roots: Float[Any, "c p p"], key: PRNGKeyArray
) -> State:
    def chain(row: Any) -> State:
        centre, root, keys = row
        away = root @ jax.random.normal(keys[0], centre.shape, centre.dtype)
        return _start(target, centre + DISPERSION * away, keys[1])

    return jax.lax.map(chain, (centres, roots, jax.random.split(key, (len(centres), 2))))
