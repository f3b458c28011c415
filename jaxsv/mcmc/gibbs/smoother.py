"""A simulation smoother conditional on some nodes, and a Metropolis step for the blocks between.

Day t multiplies the prior of the path (see `path`) by the exponential of a *site*: a quadratic in
g[t] and eta[t] that approximates its log-likelihood. The product is Gaussian, and its precision
matrix is tridiagonal. Conditioning on a node, a *knot*, cuts that matrix in two. So one forward
elimination and one backward substitution draw all the blocks between the knots at once.

`engines.gaussian` cannot do this job: it works on the shocks, and so cannot condition on a node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsv.backend.fusion import materialised
from jaxsv.core.types import Scalar
from jaxsv.mcmc.gibbs.path import Path, PathUpdate, Series, StateSpace
from jaxsv.mcmc.variates import accepts, uniforms

_Loadings = tuple[Scalar | int, Scalar]  # the derivatives of (g[t], eta[t]) in one node
_Node = tuple[Scalar, Scalar]  # a conditional variance and mean


class Sites(NamedTuple):
    """Each day's on_g g + on_eta eta - (gg g^2 + 2 cross g eta + ee eta^2) / 2."""

    on_g: Series
    gg: Series
    on_eta: Series | float = 0.0
    cross: Series | float = 0.0
    ee: Series | float = 0.0

    def value(self, g: Series, eta: Series) -> Series:
        """Evaluate the quadratic on every day."""
        in_g = self.on_g - self.gg * g / 2 - self.cross * eta
        return g * in_g + eta * (self.on_eta - self.ee * eta / 2)


class GaussianPath(NamedTuple):
    """A Gaussian path, written backwards: x[t] = offset[t] + gain[t] x[t+1] + sd[t] N(0, 1)."""

    offset: Path
    gain: Path
    sd: Path

    def path(self, normals: Path | None = None) -> Path:
        """Return the draw for these standard normals, or without them the mean."""
        intercepts = self.offset if normals is None else self.offset + self.sd * normals

        def step(later: Scalar, node: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            intercept, gain = node
            x = intercept + gain * later
            return x, x

        last = jnp.zeros((), intercepts.dtype)
        return jax.lax.scan(step, last, (intercepts, self.gain), reverse=True)[1]


def smooth(ssm: StateSpace, sites: Sites, x: Path, free: Bool[Array, " T+1"]) -> GaussianPath:
    """Return the distribution of the `free` nodes, given the sites and the other nodes of x."""
    sites = Sites(*(jnp.where(ssm.days.observed, part, 0) for part in sites))
    with_prior = sites._replace(ee=sites.ee + ssm.in_sample)  # eta[t] is standard normal
    (on_g, gg, on_eta, cross, ee), free = materialised((with_prior, free), x)
    # The loadings of day t on the nodes t and t + 1.
    first = (1 if ssm.lag_weight is None else ssm.lag_weight), -ssm.phi / ssm.sigma
    second = int(ssm.lag_weight is not None), 1 / ssm.sigma

    def precision(a: _Loadings, b: _Loadings) -> Series:
        return gg * (a[0] * b[0]) + cross * (a[0] * b[1] + a[1] * b[0]) + ee * (a[1] * b[1])

    def by_node(on_first: Series, on_second: Series) -> Path:
        return jnp.pad(on_first, (0, 1)) + jnp.pad(on_second, (1, 0))

    diagonal = by_node(precision(first, first), precision(second, second))
    off_diagonal = precision(first, second)
    if ssm.first_sd is not None:
        diagonal += jnp.where(jnp.arange(len(x)) == 0, ssm.first_sd**-2, 0)
    # A fixed node moves into the linear term of its neighbours, and its own row becomes x = x.
    fixed = jnp.where(free, 0, x)
    linear = by_node(
        on_g * first[0] + on_eta * first[1] - off_diagonal * fixed[1:],
        on_g * second[0] + on_eta * second[1] - off_diagonal * fixed[:-1],
    )
    off_diagonal = jnp.where(free[:-1] & free[1:], off_diagonal, 0)
    rows = jnp.where(free, diagonal, 1), jnp.where(free, linear, x), jnp.pad(off_diagonal, (1, 0))
    start = jnp.ones((), x.dtype), jnp.zeros((), x.dtype)
    variance, offset = jax.lax.scan(_eliminate, start, rows)[1]
    gain = -jnp.pad(off_diagonal, (0, 1)) * variance
    return GaussianPath(offset, gain, jnp.where(free, jnp.sqrt(variance), 0))


def _eliminate(earlier: _Node, row: tuple[Scalar, Scalar, Scalar]) -> tuple[_Node, _Node]:
    """Return a node's variance given the next node, and its mean if the next node is zero."""
    (earlier_variance, earlier_offset), (diagonal, linear, off_diagonal) = earlier, row
    variance = 1 / (diagonal - off_diagonal**2 * earlier_variance)
    result = variance, (linear - off_diagonal * earlier_offset) * variance
    return result, result


class Knots(NamedTuple):
    """One knot in each segment of `size` consecutive nodes. Block i ends at knot i."""

    place: Int[Array, " segments"]  # of each knot, within its segment
    size: int
    nodes: int

    @classmethod
    def draw(cls, key: PRNGKeyArray, size: int, x: Path) -> "Knots":
        """Draw each knot uniformly over its segment, as in Shephard and Pitt (1997)."""
        place = uniforms(key, x[::size]) * size
        return cls(jnp.minimum(place.astype(jnp.int32), size - 1), size, len(x))

    @property
    def _past_knot(self) -> Int[Array, "segments size"]:
        """Each node's signed distance from the knot of its segment."""
        return jnp.arange(self.size, dtype=jnp.int32) - self.place[:, None]

    def _by_segment(self, values: Array) -> Array:
        padding = len(self.place) * self.size - len(values)
        return jnp.pad(values, (0, padding)).reshape(-1, self.size)

    def free(self, ssm: StateSpace) -> Bool[Array, " T+1"]:
        """Return the nodes to update: the latent ones that are not knots."""
        return ssm.latent & materialised(self._past_knot != 0, self.place).ravel()[: self.nodes]

    def piecewise_constant(self, x: Path) -> Path:
        """Return the path that equals x at the knots, and is constant over each segment."""
        at_knots = jnp.where(self._past_knot == 0, self._by_segment(x), 0).sum(1)
        return materialised(jnp.repeat(at_knots, self.size), x)[: self.nodes]

    def accept_blocks(
        self, ssm: StateSpace, key: PRNGKeyArray, x: Path, proposal: Path, log_ratios: Series
    ) -> PathUpdate:
        """Accept or reject each block of the proposal, by the sum of its days' `log_ratios`."""
        # A block is the end of one segment and the start of the next.
        after = self._past_knot >= 0
        days = self._by_segment(materialised(jnp.where(ssm.days.observed, log_ratios, 0), x))
        starts, ends = jnp.where(after, 0, days).sum(1), jnp.where(after, days, 0).sum(1)
        blocks = materialised(accepts(key, jnp.pad(starts, (0, 1)) + jnp.pad(ends, (1, 0))), x)
        accepted = materialised(jnp.where(after, blocks[1:, None], blocks[:-1, None]), x)
        accepted = accepted.ravel()[: self.nodes]
        free, finite = self.free(ssm), jnp.isfinite(proposal).all()
        accepted &= free & finite
        share = accepted.sum() / jnp.maximum(free.sum(), 1)
        return PathUpdate(jnp.where(accepted, proposal, x), share.astype(x.dtype), ~finite)
