"""The block sampler with random knots (Shephard and Pitt, 1997).

Given the knots, the blocks between them are independent. Newton steps find each block's conditional
mode, the second-order expansion there is the proposal, and the block is taken with the probability

    min(1, w(new) / w(old)),    log w = sum over its days of log p(y[t] | signal) - expansion[t].

The search starts from the knots and sees no other node. So the proposal does not depend on the
block that it replaces, and the step is exact wherever the search stops.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsv.core.errors import check_count
from jaxsv.mcmc.gibbs.noise import normals
from jaxsv.mcmc.gibbs.path import Moved, Path, PathLaw, Series
from jaxsv.mcmc.gibbs.smoother import Chain, Knots, Sites, smooth
from jaxsv.mcmc.gibbs.sweep import Gibbs

MAX_STEPS = 8
LONGEST_STEP = 2.0
TOLERANCE = 0.3  # of the last Newton step, whose own error is of the order of its square


class Block(Gibbs):
    """Blocks of the path, each proposed from the Gaussian at its conditional mode.

    Args:
        block: the mean number of days from one knot to the next.
    """

    name: ClassVar[str] = "block"
    description: ClassVar[str] = "block sampler with random knots"

    block: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("block", self.block, 2, 10**5)

    def move_path(self, law: PathLaw, x: Path, key: PRNGKeyArray) -> Moved:
        keys = jax.random.split(key, 3)
        knots = Knots.draw(keys[0], self.block, x)
        free = knots.free(law)
        sites, chain = _at_mode(law, jnp.where(free, knots.steps(x), x), free)
        proposal = chain.path(normals(keys[1], x))

        def log_weights(x: Path) -> Series:
            return law.log_days(*law.signal(x)) - sites.value(*law.signal(x))

        return knots.choose(law, keys[2], x, proposal, log_weights(proposal) - log_weights(x))

    def advice(self, tuning: Any) -> str:
        return f"{super().advice(tuning)}; if few blocks are taken, lower block (now {self.block})"


def _at_mode(law: PathLaw, start: Path, free: Bool[Array, " T+1"]) -> tuple[Sites, Chain]:
    """The last expansion of a Newton search over the free nodes, and the Gaussian that it gives."""

    def approximate(x: Path) -> tuple[Sites, Chain]:
        sites = _expand(law, x)
        return sites, smooth(law, sites, x, free)

    def step(search: Any) -> Any:
        count, _, x, _ = search
        found = approximate(x)
        change = found[1].path() - x
        x += jnp.clip(change, -LONGEST_STEP, LONGEST_STEP)
        return count + 1, (jnp.abs(change) > TOLERANCE).any(), x, found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(approximate, start))
    first = 0, jnp.bool_(True), start, blank
    return jax.lax.while_loop(lambda s: (s[0] < MAX_STEPS) & s[1], step, first)[3]


def _expand(law: PathLaw, x: Path) -> Sites:
    """Each day to second order about x, bent where need be until it is concave with eta's prior."""
    g, eta = law.signal(x)
    one, zero = jnp.ones_like(g), jnp.zeros_like(g)

    def slopes(g: Series, eta: Series) -> tuple[Series, Series]:
        return jax.grad(lambda *signal: law.log_days(*signal).sum(), (0, 1))(g, eta)

    (on_g, on_eta), bend = jax.linearize(slopes, g, eta)
    gg, cross = bend(-one, zero)
    if law.rho is None:
        gg = jnp.maximum(gg, 0)
        return Sites(on_g + gg * g, gg)
    ee = jnp.maximum(bend(zero, -one)[1], 0)
    gg = jnp.maximum(gg, cross**2 / (ee + 1))
    return Sites(on_g + gg * g + cross * eta, gg, on_eta + cross * g + ee * eta, cross, ee)
