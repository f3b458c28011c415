"""Moves of many log-variance paths at once, each an AR(1) seen through normal errors.

Every `block`-th day is a knot, from a random first one, and the knots are held. The blocks between
them are then independent, so every recursion runs over the days of a block, with all the blocks of
all the paths side by side. The Gaussian that guides each move is the prior times, for each return,
a site with Fisher's precision of 1/2.

- The paths move by two Hamiltonian steps with that Gaussian's precision as their mass, in a form
  that would be exact for the Gaussian itself. Each block is taken or left alone.
- mu, phi and sigma move with the path in tow: the standard normals that give it under the Gaussian
  stay the same. So they move almost as freely as if the path were integrated out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.mcmc.gibbs.noise import normals, uniforms
from jaxsv.numerics.special import fast_exp, fast_log

LEAPS = 2

Lanes = Float[Array, " M"]
Rows = Float[Array, "L blocks M"]  # a block's days. The last is its knot


class Law(NamedTuple):
    """The prior of each path."""

    mu: Lanes
    phi: Lanes
    sigma: Lanes


class Blocks(NamedTuple):
    """How the days are cut, and what the returns say on each."""

    day: Int[Array, "L blocks 1"]
    live: Bool[Array, "L blocks 1"]
    squares: Rows
    seen: Rows  # 1 or 0
    pull: Any  # the mean of each standardised shock given the other paths', or None
    tight: Any  # and its precision

    @staticmethod
    def days(rows: int, block: int, offset: Array) -> Int[Array, "L blocks"]:
        """The day at each place. Some lie before the first, and some after the last."""
        count = (rows + block - 2) // block + 1
        return jnp.arange(block)[:, None] + block * jnp.arange(count) - offset

    def cut(self, values: Float[Array, "T M"]) -> Rows:
        """In blocks, with zeros on the days that there are not."""
        return jnp.where(self.live, values.at[self.day[..., 0]].get(mode="clip"), 0)

    def joined(self, values: Rows, rows: int) -> Float[Array, "T M"]:
        """The inverse of `cut`."""
        place = jnp.arange(rows) - self.day[0, 0, 0]
        return values[place % len(values), place // len(values)]

    @property
    def free(self) -> Bool[Array, "L blocks 1"]:
        """The days that move."""
        return self.live & (jnp.arange(len(self.live)) < len(self.live) - 1)[:, None, None]

    def shape(self, law: Law) -> tuple[Rows, Rows]:
        """Each day's slope on the day before, and the inverse of its shock's deviation."""
        first = self.day == 0
        unit = jnp.where(first, jnp.sqrt((1 - law.phi) * (1 + law.phi)), 1) / law.sigma
        return jnp.where(first, 0, law.phi), jnp.where(self.live, unit, 0)

    def prior(self, law: Law, x: Rows) -> tuple[Rows, Rows]:
        """Each day's term of the log-prior of x = h - mu, less its constant, and the gradient."""
        slope, unit = self.shape(law)
        before = jnp.concatenate([jnp.roll(x[-1:], 1, axis=1), x[:-1]])
        shocks = (x - slope * before) * unit
        shocks = shocks if self.pull is None else shocks - self.pull
        force = stored(self.tight * shocks * unit, law.mu)
        onward = jnp.concatenate([force[1:], jnp.zeros_like(force[:1])])
        return -self.tight * shocks**2 / 2, law.phi * onward - force

    def likelihood(self, h: Rows) -> tuple[Rows, Rows]:
        """The same for the returns."""
        ratio = self.squares * fast_exp(-h)
        return -(self.seen * h + ratio) / 2, (ratio - self.seen) / 2

    def factor(self, law: Law) -> "Factor":
        """The Cholesky factor of the Gaussian's precision, on the free days."""
        slope, unit = self.shape(law)
        weight = self.tight * unit**2
        onward = jnp.concatenate([weight[1:], jnp.zeros_like(weight[:1])])
        diagonal = jnp.where(self.free, weight + law.phi**2 * onward + self.seen / 2, 1)

        def step(earlier: Array, row: Any) -> tuple[Array, Array]:
            inverse = jnp.where(row[2], jax.lax.rsqrt(row[0] - (row[1] * earlier) ** 2), 0)
            return inverse, inverse

        beside = jnp.where(self.free, -slope * weight, 0)
        rows = diagonal, beside, self.free
        return Factor(jax.lax.scan(step, jnp.zeros_like(diagonal[0]), rows)[1], beside)


class Factor(NamedTuple):
    """A bidiagonal C, with C C' the precision."""

    inverse: Rows  # of its diagonal, and zero on a day that is held
    beside: Rows  # the precision's entry for each day and the one before

    def forward(self, b: Rows) -> Rows:
        """inv(C) b."""

        def step(carry: Array, row: Any) -> tuple[Array, Array]:
            u = (row[0] - row[2] * carry) * row[1]
            return u * row[1], u

        return jax.lax.scan(step, jnp.zeros_like(b[0]), (b, *self))[1]

    def backward(self, u: Rows) -> Rows:
        """inv(C') u."""

        def step(carry: Array, row: Any) -> tuple[Array, Array]:
            x = (row[0] - carry * row[1]) * row[1]
            return row[2] * x, x

        return jax.lax.scan(step, jnp.zeros_like(u[0]), (u, *self), reverse=True)[1]


def _by_block(values: Rows) -> Float[Array, "blocks M"]:
    ones = jnp.ones(len(values), values.dtype)
    return (ones @ values.reshape(len(values), -1)).reshape(values.shape[1:])


def move_paths(
    blocks: Blocks, law: Law, x: Rows, angle: Lanes, active: Any, key: PRNGKeyArray
) -> tuple[Rows, Lanes]:
    """The next paths, and each one's mean chance of moving. `angle` is that of one step."""
    factor, (first, second) = blocks.factor(law), jax.random.split(key)
    velocity = normals(first, x.ravel()).reshape(x.shape) * blocks.free
    jitter, chance = uniforms(second, jnp.tile(x[0].ravel(), 2)).reshape(2, *x.shape[1:])
    angle = angle * jnp.minimum(1, 3 * jitter)  # a short step frees a block that an outlier pins

    def leap(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (x, velocity), (before, after) = carry, inputs
        x = x + jnp.sin(angle) * before * factor.backward(velocity)
        (prior, push), (fit, slope) = blocks.prior(law, x), blocks.likelihood(law.mu + x)
        kick = jnp.tan(angle / 2) * factor.forward(push + slope)
        velocity += before * kick
        return (x, velocity + after * kick), _by_block(prior + fit - velocity**2 / 2)

    inner = jnp.ones(LEAPS, x.dtype)
    (moved, _), heights = jax.lax.scan(
        leap, (x, velocity), (jnp.append(0, inner), jnp.append(inner, 0))
    )
    odds = jnp.exp(jnp.minimum(jnp.nan_to_num(heights[-1] - heights[0], nan=-jnp.inf), 0))
    used = blocks.free.any(0)
    acceptance = (odds * used).sum(0) / jnp.maximum(used.sum(), 1)
    return jnp.where((chance < odds) & active, moved, x), acceptance


def log_scales(law: Law, length: Array) -> Lanes:
    """The part of each path's log-prior that `Blocks.prior` leaves out."""
    return jnp.log1p(-(law.phi**2)) / 2 - length * jnp.log(law.sigma)


def in_tow(blocks: Blocks, law: Law, x: Rows, targets: Rows) -> Any:
    """A function from another law to each lane's log-density there, and the path that goes with it.

    `targets` are the sites' centres, which must not depend on x or the law.
    """

    def gaussian(law: Law) -> tuple[Factor, Rows]:
        factor = blocks.factor(law)
        slope = blocks.prior(law, x)[1] + blocks.seen * (targets - law.mu - x) / 2
        return factor, factor.forward(slope)

    held, length = gaussian(law)[1], blocks.live.sum()

    def density(law: Law) -> tuple[Lanes, Rows]:
        factor, lacking = gaussian(law)
        path = x + factor.backward(lacking - held)
        volume = fast_log(jnp.where(blocks.free, factor.inverse, 1))
        terms = blocks.prior(law, path)[0] + blocks.likelihood(law.mu + path)[0] + volume
        return _by_block(terms).sum(0) + log_scales(law, length), path

    return density
