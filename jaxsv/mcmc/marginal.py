"""Metropolis-Hastings on the parameters alone, with the path integrated out."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsv.backend.devices import running_on_cpu
from jaxsv.backend.programs import program
from jaxsv.core.errors import check_count
from jaxsv.core.spec import Count
from jaxsv.engines.particle.engine import Particle
from jaxsv.engines.results import States
from jaxsv.mcmc import moves
from jaxsv.mcmc.adaptation import EXPLORATION, Adapted, adapt, first_proposal
from jaxsv.mcmc.base import Draw, Kernel, Report, Sampler
from jaxsv.mcmc.integration import (
    Integrator,
    best_engine,
    centred,
    densities,
    noise,
    paths,
    sized,
    spare,
)
from jaxsv.mcmc.modes import Mode, find_modes
from jaxsv.mcmc.moves import Info, Plan, State, Tuning
from jaxsv.mcmc.target import Position, Target
from jaxsv.numerics.keys import fold

# The least efficiency of the proposal for each plan, with its leaps and walks for one draw.
PLANS = (0.8, 1, 0), (0.4, 2, 0), (0.2, 3, 1), (0.0, 4, 3)
QUIET = 0.25  # a variance of the log-likelihood up to which fresh keys beat a refresh
CHUNK = 32  # leaps of each chain that are evaluated together
SETTLING = 8  # draws that are discarded, from starts that are already about right


class Marginal(Sampler):
    """An independence sampler that adapts in its warm-up, with random walks where it fits badly.

    A GPU gets only its batches of likelihoods. The rest is too little work, and stays on the CPU.

    Args:
        leaps, walks: the moves behind each draw. By default they follow from the proposal's fit.
    """

    name: ClassVar[str] = "marginal"

    leaps: int | None = None
    walks: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("leaps", 1), ("walks", 0)):
            if (count := getattr(self, name)) is not None:
                check_count(name, count, least, 100)

    def describe(self, target: Target, tuning: Tuning) -> str:
        engine = tuning.integrator.engine
        kinds = "independence and random-walk" if tuning.plan.walks else "independence"
        how = f"{'an unbiased' if engine.simulated else 'the'} {engine.name!r} likelihood"
        return f"{kinds} Metropolis on the parameters, with {how} (exact)"

    def unsupported_reason(self, target: Target) -> str | None:
        return None

    def advice(self, tuning: Tuning) -> str:
        return "raise leaps= and walks=, or tighten the priors"

    def kernel(self, target: Target, tuning: Tuning) -> Kernel:
        def init(position: Position, key: PRNGKeyArray) -> State:
            value, _ = densities(tuning.integrator, target, position[None], key[None])
            return State(position, value[0], key)

        def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
            states, draws = moves.run(
                target, tuning, jax.tree.map(lambda x: x[None], state), key, 1
            )
            info = Info(draws.acceptance[0, 0], draws.failed[0, 0])
            return jax.tree.map(lambda x: x[0], states), info

        return Kernel(init, step)

    def read(self, target: Target, state: State, info: Info) -> Draw:
        return Draw(state.position, *info, key=state.key)

    @running_on_cpu()
    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Tuning, State]:
        modes = find_modes(target, key)
        integrator = centred(best_engine(target), target, modes[0].position, key)
        found = explore(integrator, target, modes, fold(key, 0), report)
        _, leaps, walks = next(plan for plan in PLANS if found.efficiency >= plan[0])
        leaps = self.leaps or leaps * spare(found.integrator, target)
        integrator, centre = found.integrator, found.positions[found.weights.argmax()]
        common = integrator.common and noise(integrator, target, centre, fold(key, 2)) > QUIET
        plan = Plan(leaps=leaps, walks=walks if self.walks is None else self.walks, common=common)
        # Spare leaps pay for heavier tails, and so for shorter stays where the fit is too thin.
        defence = np.minimum(found.proposal.defence * leaps**1.5, EXPLORATION)
        tuning = Tuning(integrator, found.proposal._replace(defence=defence), plan)
        states = starts(found, target, chains, fold(key, 1))
        for index in range(-(-SETTLING // self.chunk(tuning))):
            states, _ = self.advance(target, tuning, states, fold(key, 3 + index))
        return tuning, states

    def chunk(self, tuning: Tuning) -> int:
        together = tuning.integrator.fast and not tuning.plan.walks
        return max(1, CHUNK // tuning.plan.leaps) if together else 1

    @running_on_cpu()
    def advance(
        self, target: Target, tuning: Tuning, states: State, key: PRNGKeyArray
    ) -> tuple[State, Draw]:
        return moves.run(target, tuning, states, key, self.chunk(tuning))

    def draw_states(
        self, target: Target, tuning: Any, position: Position, key: PRNGKeyArray
    ) -> States:
        return paths(tuning.integrator, target, position, key)


def explore(
    integrator: Integrator,
    target: Target,
    modes: list[Mode],
    key: PRNGKeyArray,
    report: Report,
    resize: bool = True,
) -> Adapted:
    """Adapt a proposal, and again if a particle filter turns out to need more particles."""
    found = adapt(integrator, target, first_proposal(target, modes), fold(key, 0), report)
    if not (resize and isinstance(integrator.engine, Particle)) or np.isnan(found.weights).any():
        return found
    centre = found.positions[found.weights.argmax()]
    larger = sized(integrator, noise(integrator, target, centre, fold(key, 1)))
    same = larger.engine == integrator.engine
    return found if same else adapt(larger, target, found.proposal, fold(key, 2), report)


def starts(found: Adapted, target: Target, chains: int, key: PRNGKeyArray) -> State:
    """Each chain starts at one of the adaptation's points, picked by weight."""
    positions, keys = _resample(found.positions, found.weights, Count(value=chains), key)
    return State(positions, densities(found.integrator, target, positions, keys)[0], keys)


@program
def _resample(positions: Array, weights: Array, count: Count, key: Array) -> tuple[Array, Array]:
    keys = jax.random.split(key, count.value + 1)
    chosen = jax.random.categorical(keys[0], jnp.log(weights), shape=(count.value,))
    return positions[chosen], keys[1:]
