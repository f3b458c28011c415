"""A simulation smoother that holds some nodes still, and a Metropolis step for the blocks between.

Day t multiplies the path's prior by exp(site), a quadratic in g[t] and eta[t]. The precision of the
nodes is then tridiagonal. A held node cuts it in two, so one elimination and one substitution draw
every block at once. (`engines.gaussian` works on the shocks, and so cannot hold a node exactly.)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.mcmc.gibbs.noise import accepts, uniforms
from jaxsv.mcmc.gibbs.path import Moved, Path, PathLaw, Series


class Sites(NamedTuple):
    """on_g g + on_eta eta - (gg g^2 + 2 cross g eta + ee eta^2) / 2, for each day."""

    on_g: Series
    gg: Series
    on_eta: Any = 0.0
    cross: Any = 0.0
    ee: Any = 0.0

    def value(self, g: Series, eta: Series) -> Series:
        """The quadratic itself."""
        in_g = self.on_g - self.gg * g / 2 - self.cross * eta
        return g * in_g + eta * (self.on_eta - self.ee * eta / 2)


class Chain(NamedTuple):
    """A Gaussian path, backwards: x[t] = offset[t] + gain[t] x[t+1] + spread[t] N(0, 1)."""

    offset: Path
    gain: Path
    spread: Path

    def path(self, normals: Path | None = None) -> Path:
        """A draw, or without normals the mean."""
        pushes = self.offset if normals is None else self.offset + self.spread * normals

        def step(later: Array, node: Any) -> tuple[Array, Array]:
            x = node[0] + node[1] * later
            return x, x

        last = jnp.zeros((), pushes.dtype)
        return jax.lax.scan(step, last, (pushes, self.gain), reverse=True)[1]


def smooth(law: PathLaw, sites: Sites, x: Path, free: Bool[Array, " T+1"]) -> Chain:
    """The law of the `free` nodes given the sites of the observed days, and the rest of x."""
    sites = Sites(*(jnp.where(law.days.observed, part, 0) for part in sites))
    (on_g, gg, on_eta, cross, ee), free = stored((sites._replace(ee=sites.ee + law.live), free), x)
    # What g and eta take from the day's first node, and from its second.
    first = (1 if law.back is None else law.back), -law.phi / law.sigma
    second = int(law.back is not None), 1 / law.sigma

    def product(a: Any, b: Any) -> Series:
        return gg * (a[0] * b[0]) + cross * (a[0] * b[1] + a[1] * b[0]) + ee * (a[1] * b[1])

    def gather(on_first: Series, on_second: Series) -> Path:
        return jnp.pad(on_first, (0, 1)) + jnp.pad(on_second, (1, 0))

    diagonal = gather(product(first, first), product(second, second))
    beside = product(first, second)
    if law.first is not None:
        diagonal += jnp.where(jnp.arange(len(x)) == 0, law.first**-2, 0)
    held = jnp.where(free, 0, x)
    linear = gather(
        on_g * first[0] + on_eta * first[1] - beside * held[1:],
        on_g * second[0] + on_eta * second[1] - beside * held[:-1],
    )
    beside = jnp.where(free[:-1] & free[1:], beside, 0)
    nodes = jnp.where(free, diagonal, 1), jnp.where(free, linear, x), jnp.pad(beside, (1, 0))
    start = jnp.ones((), x.dtype), jnp.zeros((), x.dtype)
    _, (variance, offset) = jax.lax.scan(_eliminate, start, nodes)
    gain = -jnp.pad(beside, (0, 1)) * variance
    return Chain(offset, gain, jnp.where(free, jnp.sqrt(variance), 0))


def _eliminate(earlier: Any, node: Any) -> Any:
    """The variance of a node given the next, and its mean if that one is zero."""
    diagonal, linear, beside = node
    variance = 1 / (diagonal - beside**2 * earlier[0])
    result = variance, (linear - beside * earlier[1]) * variance
    return result, result


class Knots(NamedTuple):
    """One held node in each stretch of `size` nodes. Block i ends at knot i."""

    place: Int[Array, " stretches"]  # within its stretch
    size: int
    nodes: int

    @classmethod
    def draw(cls, key: PRNGKeyArray, size: int, x: Path) -> "Knots":
        """Each is uniform over its stretch, as in Shephard and Pitt (1997)."""
        place = uniforms(key, x[::size]) * size
        return cls(jnp.minimum(place.astype(jnp.int32), size - 1), size, len(x))

    @property
    def _beyond(self) -> Int[Array, "stretches size"]:
        return jnp.arange(self.size, dtype=jnp.int32) - self.place[:, None]

    def _folded(self, values: Array) -> Array:
        spare = len(self.place) * self.size - len(values)
        return jnp.pad(values, (0, spare)).reshape(-1, self.size)

    def free(self, law: PathLaw) -> Bool[Array, " T+1"]:
        """The nodes that move."""
        return law.random & stored(self._beyond != 0, self.place).ravel()[: self.nodes]

    def steps(self, x: Path) -> Path:
        """The path that is level with each stretch's knot."""
        at_knots = jnp.where(self._beyond == 0, self._folded(x), 0).sum(1)
        return stored(jnp.repeat(at_knots, self.size), x)[: self.nodes]

    def choose(
        self, law: PathLaw, key: PRNGKeyArray, x: Path, proposal: Path, gains: Series
    ) -> Moved:
        """Take each block of the proposal with the probability exp(sum of its days' gains)."""
        after = self._beyond >= 0
        days = self._folded(stored(jnp.where(law.days.observed, gains, 0), x))
        early, late = jnp.where(after, 0, days).sum(1), jnp.where(after, days, 0).sum(1)
        taken = accepts(key, jnp.pad(early, (0, 1)) + jnp.pad(late, (1, 0)))
        taken = stored(taken, x)
        taken = stored(jnp.where(after, taken[1:, None], taken[:-1, None]), x).ravel()[: self.nodes]
        free, sound = self.free(law), jnp.isfinite(proposal).all()
        taken &= free & sound
        share = taken.sum() / jnp.maximum(free.sum(), 1)
        return Moved(jnp.where(taken, proposal, x), share.astype(x.dtype), ~sound)
