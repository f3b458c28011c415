"""What every sampler offers, and what it returns."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.devices import across
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Count, Spec
from jaxsv.engines.results import States
from jaxsv.mcmc.target import Position, Target

Report = Callable[[float], None]  # told what share of the warm-up is done


class Kernel(NamedTuple):
    """One chain's transition, in blackjax's form. Every state has a `position`."""

    init: Callable[[Position, PRNGKeyArray], Any]
    step: Callable[[PRNGKeyArray, Any], tuple[Any, Any]]


class Draw(NamedTuple):
    """What is kept of one step. A sampler fills in either `states` or `key`."""

    position: Position
    acceptance: Float[Array, ""]  # the probability, or the share, of moves taken
    failed: Bool[Array, ""]  # a divergence, or a density that could not be computed
    states: States | None = None  # the path, if the chain holds one
    key: PRNGKeyArray | None = None  # or else what `Sampler.draw_states` needs


class Sampler(Spec):
    """A way to draw from a posterior. Its fields are the user's options.

    `warm_up` returns a tuning, which is any pytree, and the chains' states, stacked. The tuning is
    then held still. `warm_up`, `advance` and `draw_states` are called outside any `jit`, so their
    arithmetic belongs in a `program`, and an interrupt works between two of those.
    """

    name: ClassVar[str]
    description: ClassVar[str]  # an approximation says so

    def describe(self, target: Target, tuning: Any) -> str:
        """What the sampler is, with these options and this tuning."""
        return self.description

    def unsupported_reason(self, target: Target) -> str | None:
        """Why this sampler cannot explore the target, or None. It looks at no array's values."""
        raise NotImplementedError

    def kernel(self, target: Target, tuning: Any) -> Kernel:
        """A transition that leaves the posterior unchanged. It works under `jit` and `vmap`."""
        raise NotImplementedError

    def read(self, target: Target, state: Any, info: Any) -> Draw:
        """What to keep of the kernel's step."""
        raise NotImplementedError

    def warm_up(
        self, target: Target, key: PRNGKeyArray, chains: int, report: Report
    ) -> tuple[Any, Any]:
        """Tune the kernel, and bring each chain into the posterior."""
        raise NotImplementedError

    def chunk(self, tuning: Any) -> int:
        """How many draws of each chain one call of `advance` makes: about a second's worth."""
        return 10

    def advance(
        self, target: Target, tuning: Any, states: Any, key: PRNGKeyArray
    ) -> tuple[Any, Draw]:
        """The chains' next states, and their draws with the leading axes (chains, chunk)."""
        return _advance(self, Count(value=self.chunk(tuning)), target, tuning, states, key)

    def draw_states(
        self, target: Target, tuning: Any, position: Position, key: PRNGKeyArray
    ) -> States:
        """Draws of the path, a row for each, to go with a draw that holds none. NaN on failure."""
        raise NotImplementedError

    def advice(self, tuning: Any) -> str:
        """What to try when the chains mix badly or steps fail, to follow a semicolon."""
        return "use method='auto'"


@program
@heavy
def _advance(
    sampler: Sampler, count: Count, target: Target, tuning: Any, states: Any, key: PRNGKeyArray
) -> tuple[Any, Draw]:
    kernel = sampler.kernel(target, tuning)

    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Draw]:
        state, info = kernel.step(key, state)
        return state, sampler.read(target, state, info)

    keys = jax.random.split(key, (len(states.position), count.value))
    return across(lambda chain: jax.lax.scan(step, *chain), (states, keys))
