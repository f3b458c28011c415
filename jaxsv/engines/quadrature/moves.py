"""One day's moves between the nodes of a Gaussian state, where they depend on the day's return.

The return depends on the node at one end of the move: the node that it leaves, or with same-day
leverage the node that it reaches. Call that node i, and the node at the other end j, counted from
the middle of the grid. The standardised shock of the move is then

    r(i, j) = intercept[i] + slope[i] j.

A kernel is a matrix K(i, j) that depends on r. `spread(v)` is v K, and `gather(v)` is K v.
`gather_and_derivatives(v, w)` also returns the gradient of w'K v with respect to its fields.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.parallel import is_parallel
from jaxsv.backend.reductions import power_products, product
from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.numerics import edgeworth
from jaxsv.numerics.special import fast_exp

Nodes = Float[Array, " N"]
Vectors = Float[Array, "*rows N"]
Matrix = Float[Array, "N N"]  # indexed (i, j)
FARTHEST = 40.0  # standard deviations; beyond, a normal density is zero in float64
STEEPEST = 1.25  # the slope on any grid that resolves the moves is below this


def steps(like: Array) -> Float[np.ndarray, " N"]:
    """The values of j."""
    return np.arange(like.shape[-1], dtype=like.dtype) - like.shape[-1] // 2


class Normal(NamedTuple):
    """exp(-r^2 / 2), with one slope s for all nodes.

    With j = J + k, where J is the first j in a group of a few nodes and k counts within it, it is

        exp(-r(i, J)^2 / 2)  ratio[i]^k  exp(-s^2 k (J + k / 2)),   ratio = exp(-s intercept).

    So a group needs one exponential, and the sum over i is a small matrix product. This is the fast
    Gaussian gridding of Greengard and Lee (2004). A GPU computes every element instead, since that
    takes one kernel and stores nothing.
    """

    intercept: Nodes
    slope: Scalar
    ratio: Nodes
    correction: Nodes  # the last factor, for each j

    @classmethod
    def of(cls, intercept: Float[Array, "B N"], slope: Float[Array, "B 1"]) -> "Normal":
        """The kernels of a block of days."""
        j, limit = steps(intercept), STEEPEST * intercept.shape[1] / 2 + FARTHEST
        intercept = jnp.where(jnp.abs(intercept) > limit, limit, intercept)
        k = np.arange(len(j), dtype=j.dtype) % _group_size(intercept)
        factors = fast_exp(-slope * intercept), fast_exp(-(slope**2) * (k * (j - k / 2)))
        return cls(intercept, slope[:, 0], *jax.lax.stop_gradient(factors))

    def matrix(self) -> Matrix:
        return fast_exp(-0.5 * (self.intercept[:, None] + self.slope * steps(self.ratio)) ** 2)

    def spread(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix()) if is_parallel() else _spread(self, vectors)

    def gather(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix().T) if is_parallel() else _gather(self, vectors)

    def gather_and_derivatives(self, vector: Nodes, weights: Nodes) -> tuple[Nodes, "Normal"]:
        m0, m1, m2 = self.gather(vector * np.vander(steps(vector), 3, True).T.astype(vector.dtype))
        a, s, zero = self.intercept, self.slope, jnp.zeros_like(vector)
        return m0, Normal(-weights * (a * m0 + s * m1), -weights @ (a * m1 + s * m2), zero, zero)


@jax.custom_jvp
def _spread(kernel: Normal, vectors: Vectors) -> Vectors:
    powers = _power(kernel.ratio[:, None], np.arange(_group_size(vectors)))
    heads = (vectors[..., None, :] * _heads(kernel)).reshape(-1, len(powers))
    return (heads @ powers).reshape(vectors.shape) * kernel.correction


@jax.custom_jvp
def _gather(kernel: Normal, vectors: Vectors) -> Vectors:
    powers, heads = _power(kernel.ratio, np.arange(_group_size(vectors))[:, None]), _heads(kernel)
    groups = (vectors * kernel.correction).reshape(-1, len(powers)) @ powers
    terms = groups.reshape(-1, *heads.shape) * heads
    ones = np.ones(terms.shape[1], terms.dtype)  # a product vectorises, and a sum does not
    return jnp.stack([ones @ row for row in terms]).reshape(vectors.shape)


# `ratio` and `correction` carry no derivatives, so those are taken of the whole matrix.
_spread.defjvp(partial(jax.jvp, lambda kernel, vectors: vectors @ kernel.matrix()))
_gather.defjvp(partial(jax.jvp, lambda kernel, vectors: vectors @ kernel.matrix().T))


def _heads(kernel: Normal) -> Float[Array, "groups N"]:
    starts = steps(kernel.ratio)[:: _group_size(kernel.ratio), None]
    return fast_exp(-0.5 * (kernel.intercept + kernel.slope * starts) ** 2)


def _group_size(like: Array) -> int:
    """The largest for which no power of a ratio can overflow."""
    nodes, room = like.shape[-1], 0.98 * math.log(np.finfo(like.dtype).max)
    largest = STEEPEST * (STEEPEST * nodes / 2 + FARTHEST)
    return max(size for size in (8, 4, 2, 1) if nodes % size == 0 and (size - 1) * largest < room)


def _power(base: Array, exponents: np.ndarray) -> Array:
    """base ** exponents by repeated squaring, in a form that compiles to vector instructions."""
    result = jnp.where(exponents & 1 > 0, base, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        base = base * base
        result *= jnp.where(exponents >> bit & 1 > 0, base, 1)
    return result


class Edgeworth(NamedTuple):
    """exp(-r^2 / 2) times an Edgeworth polynomial in r, with the cumulants k3, k4 and k5.

    `omitted` holds dummy coefficients, fixed at zero, on two omitted terms. The derivative of the
    log-likelihood with respect to each is that term's effect, and so estimates the error. The first
    term is the next order of the expansion. It is odd in r, and misses what goes wrong when k3 is
    large and the polynomial turns negative. The second is an empirical bound on that.

    The derivative with respect to `slope` divides by `slope`, so callers must first apply
    `off_zero` to it.
    """

    intercept: Nodes
    slope: Nodes
    k3: Nodes
    k4: Nodes
    k5: Nodes
    omitted: Float[Array, " 2"]

    def _shocks(self) -> Matrix:
        r = self.intercept[:, None] + self.slope[:, None] * steps(self.slope)
        return jnp.where(jnp.abs(r) > FARTHEST, FARTHEST, r)  # the polynomials must not overflow

    def matrix(self) -> Matrix:
        r = self._shocks()
        factor = edgeworth.second_order(
            edgeworth.polynomials_at(r), self.k3[:, None], self.k4[:, None]
        )
        return fast_exp(-0.5 * r**2) * jnp.where(factor < 0, 0, factor)

    def spread(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix())

    def gather(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix().T)

    def gather_and_derivatives(self, vector: Nodes, weights: Nodes) -> tuple[Nodes, "Edgeworth"]:
        """Both follow from the Hermite moments, since (pdf He[n])' is -pdf He[n + 1]."""
        r, k3, k4 = self._shocks().T, self.k3, self.k4
        powers = power_products(vector, fast_exp(-0.5 * r**2), r, edgeworth.TERMS)
        moments = edgeworth.HERMITE.astype(r.dtype) @ powers
        by_r = -edgeworth.second_order(moments[1:], k3, k4)
        # r He[n + 1] is He[n + 2] + (n + 1) He[n].
        lower = np.arange(1, edgeworth.TERMS - 1, dtype=r.dtype)[:, None] * moments[:-2]
        by_log_r = -edgeworth.second_order(moments[2:] + lower, k3, k4)
        errors = edgeworth.third_order(moments, k3, k4, self.k5), moments[0] * (k3 / 0.75) ** 8
        derivatives = Edgeworth(
            intercept=weights * by_r,
            slope=weights * (by_log_r - self.intercept * by_r) / self.slope,
            k3=weights * (moments[3] / 6 + k3 * moments[6] / 36),
            k4=weights * moments[4] / 24,
            k5=jnp.zeros_like(vector),
            omitted=jnp.stack([weights @ error for error in errors]),
        )
        return edgeworth.second_order(moments, k3, k4), derivatives


def off_zero(slope: Float[Array, "B N"]) -> Float[Array, "B N"]:
    """Replace a slope that is nearly zero by a tiny positive value, to allow division by it.

    Such a slope occurs at phi = 0 with same-day leverage. The shift is treated as a constant in
    differentiation.
    """
    least = float(jnp.finfo(slope.dtype).eps) ** 0.55
    return slope + jax.lax.stop_gradient(jnp.where(jnp.abs(slope) < least, least - slope, 0))


class Pairwise(NamedTuple):
    """exp(-r^2 / 2), times the model's coupling of the shock r with the return."""

    intercept: Nodes
    slope: Scalar
    model: GaussianStateModel
    params: Params
    day: Day  # `observed` is a number here, since every array must have a derivative
    h: Nodes
    rho: Scalar

    def matrix(self) -> Matrix:
        r = self.intercept[:, None] + self.slope * steps(self.h)
        day = self.day._replace(observed=self.day.observed > 0)
        one_node = jax.vmap(lambda h, w: self.model.log_coupling(self.params, h, w, day), (None, 0))
        coupling = jax.vmap(one_node)(self.h, self.rho * r)
        return fast_exp(jnp.where(day.observed, coupling, 0) - r**2 / 2)

    def spread(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix())

    def gather(self, vectors: Vectors) -> Vectors:
        return product(vectors, self.matrix().T)

    def gather_and_derivatives(self, vector: Nodes, weights: Nodes) -> tuple[Nodes, "Pairwise"]:
        matrix, pull_back = jax.vjp(Pairwise.matrix, self)
        return matrix @ vector, pull_back(weights[:, None] * vector)[0]


Kernel = Normal | Edgeworth | Pairwise


class NextDayMoves(NamedTuple):
    """The `DailyMoves` of a kernel whose node i is the one that the move leaves."""

    kernel: Kernel

    @property
    def plain(self) -> bool:
        return not isinstance(self.kernel, Pairwise)

    def matrices(self) -> Float[Array, "1 N N"]:
        return self.kernel.matrix()[None]

    def advance(self, mixed: Vectors) -> Vectors:
        return self.kernel.spread(mixed)

    def retreat(self, mixed: Vectors, later: Vectors) -> tuple[Vectors, "NextDayMoves"]:
        reached, derivatives = self.kernel.gather_and_derivatives(later[0], mixed[0])
        return reached[None], NextDayMoves(derivatives)


class SameDayMoves(NamedTuple):
    """Those of a kernel whose node i is the one that it reaches, and has the weight `scale`."""

    kernel: Kernel
    scale: Nodes

    @property
    def plain(self) -> bool:
        return not isinstance(self.kernel, Pairwise)

    def matrices(self) -> Float[Array, "1 N N"]:
        return (self.kernel.matrix().T * self.scale)[None]

    def advance(self, mixed: Vectors) -> Vectors:
        return self.kernel.gather(mixed) * self.scale

    def retreat(self, mixed: Vectors, later: Vectors) -> tuple[Vectors, "SameDayMoves"]:
        arrived, derivatives = self.kernel.gather_and_derivatives(mixed[0], later[0] * self.scale)
        return self.kernel.spread(later * self.scale), SameDayMoves(derivatives, arrived * later[0])
