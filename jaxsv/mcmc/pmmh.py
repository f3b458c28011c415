"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

It is blackjax's random walk on the position together with the filter's key, which every proposal
draws afresh. It needs only the Markov steps of a model.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.core.errors import check_count
from jaxsv.engines.particle.engine import Particle
from jaxsv.engines.results import States
from jaxsv.mcmc.base import Draw, Kernel, Report, Sampler
from jaxsv.mcmc.integration import PARTICLES, Integrator, densities, paths
from jaxsv.mcmc.marginal import explore, starts
from jaxsv.mcmc.modes import find_modes
from jaxsv.mcmc.moves import Info, State
from jaxsv.mcmc.target import Position, Target
from jaxsv.numerics.keys import fold

STEP = 2.56  # deviations, over the root of p (Sherlock, Thiery, Roberts and Rosenthal, 2015)
SETTLING = 20


class Tuning(NamedTuple):
    """The filter, and the square root of the posterior's covariance."""

    integrator: Integrator
    root: Float[Any, "p p"]


class PMMH(Sampler):
    """A random walk on the parameters, with a particle filter's estimate of the likelihood.

    Args:
        particles: their number. By default, enough for a variance of about 1, up to 4,096.
        proposal: the filter's, as for the method "particle".
        thin: the steps behind each draw.
    """

    name: ClassVar[str] = "pmmh"
    description: ClassVar[str] = "particle marginal Metropolis-Hastings (exact)"

    particles: int | None = None
    proposal: str = "auto"
    thin: int = 4

    def __post_init__(self) -> None:
        check_count("thin", self.thin, 1, 10_000)
        _ = self.engine  # which checks the other options

    @property
    def engine(self) -> Particle:
        """The filter that the warm-up starts with."""
        count = PARTICLES[0] if self.particles is None else self.particles
        return Particle(particles=count, proposal=self.proposal)

    def unsupported_reason(self, target: Target) -> str | None:
        return self.engine.unsupported_reason(target.model)

    def advice(self, tuning: Tuning) -> str:
        return "raise particles= or thin=, or use method='auto'"

    def kernel(self, target: Target, tuning: Tuning) -> Kernel:
        from blackjax.mcmc import random_walk

        def log_density(extended: tuple[Position, PRNGKeyArray]) -> Array:
            return densities(tuning.integrator, target, extended[0][None], extended[1][None])[0][0]

        def propose(key: PRNGKeyArray, extended: Any) -> tuple[Position, PRNGKeyArray]:
            (move, fresh), at = jax.random.split(key), extended[0]
            normals = jax.random.normal(move, at.shape, at.dtype)
            return at + STEP / len(at) ** 0.5 * tuning.root @ normals, fresh

        def once(state: State, key: PRNGKeyArray) -> tuple[State, Info]:
            """The density is computed first, since blackjax would not tell of a NaN."""
            held = jnp.where(jnp.isnan(state.log_density), -jnp.inf, state.log_density)
            (first, second), here = jax.random.split(key), (state.position, state.key)
            there = propose(first, here)
            offered = log_density(there)
            ((at, kept), value), info = random_walk.build_rmh()(
                second, random_walk.RWState(here, held), lambda _: offered, lambda *_: there
            )
            return State(at, value, kept), Info(info.acceptance_rate, jnp.isnan(offered))

        def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
            state, infos = jax.lax.scan(once, state, jax.random.split(key, self.thin))
            failed = infos.failed.any() | ~jnp.isfinite(state.log_density)
            return state, Info(infos.acceptance.mean(), failed)

        return Kernel(lambda at, key: State(at, log_density((at, key)), key), step)

    def read(self, target: Target, state: State, info: Info) -> Draw:
        return Draw(state.position, *info, key=state.key)

    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Tuning, State]:
        modes, resize = find_modes(target, key), self.particles is None
        found = explore(Integrator(self.engine), target, modes, fold(key, 0), report, resize)
        # The proposal's own covariance keeps the estimate positive definite.
        away, order = found.positions - found.weights @ found.positions, found.proposal.order
        root = np.asarray(found.proposal.root)[0][np.argsort(order)]
        covariance = 0.95 * np.nan_to_num((found.weights * away.T) @ away) + 0.05 * root @ root.T
        tuning = Tuning(found.integrator, np.linalg.cholesky(covariance))
        states = starts(found, target, chains, fold(key, 1))
        for index in range(-(-SETTLING // self.thin)):
            states, _ = self.advance(target, tuning, states, fold(key, 2 + index))
        return tuning, states

    def chunk(self, tuning: Tuning) -> int:
        return 1

    def draw_states(
        self, target: Target, tuning: Any, position: Position, key: PRNGKeyArray
    ) -> States:
        return paths(tuning.integrator, target, position, key)
