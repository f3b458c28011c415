"""One day's transition kernel of a Gaussian state with leverage, which depends on the return.

A transition links two nodes, and the return depends on one of them: the node that the transition
leaves, or with same-day leverage the node that it reaches. Call that node i. Call the other one j,
counted from the middle of the grid. The standardised shock of the transition is then linear in j:

    r(i, j) = intercept[i] + slope[i] j.

A `ShockDensity` is the matrix D(i, j) of the density of that shock given the return, up to a factor
that depends only on i. `gaussian` chooses among three, and `feedback` has a fourth. Each has the
methods

    matrix()                        D itself
    product_and_gradient(v, w)      D v, and the gradient of w'D v with respect to its own fields

`NextDayKernel` and `SameDayKernel` turn one into the `DailyKernel` that the recursion needs.
"""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsv.backend.parallel import is_parallel
from jaxsv.backend.reductions import power_products, product
from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.numerics import edgeworth
from jaxsv.numerics.special import fast_exp

Vector = Float[Array, " N"]
Vectors = Float[Array, "*rows N"]
Matrix = Float[Array, "N N"]  # indexed by (i, j)

MAX_SHOCK = 40.0  # in standard deviations; beyond this, a normal density is zero in float64
MAX_SLOPE = 1.25  # an upper bound on the slope, on any grid that resolves the transitions


def centred_indices(like: Vectors) -> Float[np.ndarray, " N"]:
    """The values of j, for the number of nodes and the dtype of `like`."""
    return np.arange(like.shape[-1], dtype=like.dtype) - like.shape[-1] // 2


class NormalShock(NamedTuple):
    """D(i, j) = exp(-r^2 / 2), with one slope s for all nodes.

    Split the nodes into small groups, and write j = J + k, where J is the first j of a group and k
    counts within it. Then D factorises as

        exp(-r(i, J)^2 / 2)  ratio[i]^k  exp(-s^2 k (J + k / 2)),   ratio = exp(-s intercept).

    So each group needs only one exponential for each i, and the sum over i is a small matrix
    product. This is the fast Gaussian gridding of Greengard and Lee (2004). A GPU computes every
    element instead, since that takes one launch and stores nothing.
    """

    intercept: Vector
    slope: Scalar
    ratio: Vector
    correction: Vector  # the last of the three factors, for each j

    @classmethod
    def of(cls, intercept: Float[Array, "B N"], slope: Float[Array, "B 1"]) -> "NormalShock":
        """The stacked densities of a block of days."""
        j, limit = centred_indices(intercept), MAX_SLOPE * intercept.shape[1] / 2 + MAX_SHOCK
        intercept = jnp.where(jnp.abs(intercept) > limit, limit, intercept)  # D is 0 either way
        k = np.arange(len(j), dtype=j.dtype) % _group_size(intercept)
        factors = fast_exp(-slope * intercept), fast_exp(-(slope**2) * (k * (j - k / 2)))
        return cls(intercept, slope[:, 0], *jax.lax.stop_gradient(factors))

    def matrix(self) -> Matrix:
        r = self.intercept[:, None] + self.slope * centred_indices(self.ratio)
        return fast_exp(-0.5 * r**2)

    def product_and_gradient(self, vector: Vector, weights: Vector) -> tuple[Vector, "NormalShock"]:
        """Both follow from the moments m[n] = D (j^n vector), since dD / dr = -r D."""
        powers = np.vander(centred_indices(vector), 3, increasing=True).T.astype(vector.dtype)
        m0, m1, m2 = sum_over_j(self, vector * powers)
        a, s, zero = self.intercept, self.slope, jnp.zeros_like(vector)
        d_intercept, d_slope = -weights * (a * m0 + s * m1), -weights @ (a * m1 + s * m2)
        return m0, NormalShock(d_intercept, d_slope, zero, zero)


@jax.custom_jvp
def _gridded_sum_over_i(density: NormalShock, vectors: Vectors) -> Vectors:
    powers = _power(density.ratio[:, None], np.arange(_group_size(vectors)))
    groups = (vectors[..., None, :] * _group_factors(density)).reshape(-1, len(powers))
    return (groups @ powers).reshape(vectors.shape) * density.correction


@jax.custom_jvp
def _gridded_sum_over_j(density: NormalShock, vectors: Vectors) -> Vectors:
    powers = _power(density.ratio, np.arange(_group_size(vectors))[:, None])
    factors = _group_factors(density)
    groups = (vectors * density.correction).reshape(-1, len(powers)) @ powers
    terms = groups.reshape(-1, *factors.shape) * factors
    ones = np.ones(terms.shape[1], terms.dtype)  # XLA vectorises a product with ones, but not a sum
    return jnp.stack([ones @ row for row in terms]).reshape(vectors.shape)


# `ratio` and `correction` carry no derivatives, so JAX differentiates the plain product instead.
_gridded_sum_over_i.defjvp(partial(jax.jvp, lambda density, vectors: vectors @ density.matrix()))
_gridded_sum_over_j.defjvp(partial(jax.jvp, lambda density, vectors: vectors @ density.matrix().T))


def _group_factors(density: NormalShock) -> Float[Array, "groups N"]:
    """The first factor, exp(-r(i, J)^2 / 2), for each group J and node i."""
    starts = centred_indices(density.ratio)[:: _group_size(density.ratio), None]
    return fast_exp(-0.5 * (density.intercept + density.slope * starts) ** 2)


def _group_size(like: Vectors) -> int:
    """The largest size of a group that divides N, and at which no ratio^k can overflow."""
    nodes, max_log = like.shape[-1], 0.98 * math.log(np.finfo(like.dtype).max)
    log_ratio = MAX_SLOPE * (MAX_SLOPE * nodes / 2 + MAX_SHOCK)
    return max(n for n in (8, 4, 2, 1) if nodes % n == 0 and (n - 1) * log_ratio < max_log)


def _power(base: Array, exponents: Int[np.ndarray, "..."]) -> Array:
    """base ** exponents by repeated squaring, in a form that compiles to vector instructions."""
    result = jnp.where(exponents & 1 > 0, base, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        base = base * base
        result *= jnp.where(exponents >> bit & 1 > 0, base, 1)
    return result


class EdgeworthShock(NamedTuple):
    """D(i, j) = exp(-r^2 / 2) times the second-order Edgeworth polynomial in r.

    k3, k4 and k5 are the standardised cumulants of the shock at each node i. Only the estimate of
    the error uses k5.

    `omitted` holds dummy coefficients, fixed at zero, on two omitted terms. The derivative of the
    log-likelihood with respect to each is that term's effect, and so estimates the error. The first
    term is the next order of the expansion. It is odd in r, and misses what goes wrong when k3 is
    large and the polynomial turns negative. The second is an empirical bound on that.

    The derivative with respect to `slope` divides by `slope`, so callers must first apply
    `away_from_zero` to it.
    """

    intercept: Vector
    slope: Vector
    k3: Vector
    k4: Vector
    k5: Vector
    omitted: Float[Array, " 2"]

    def _shocks(self) -> Matrix:
        r = self.intercept[:, None] + self.slope[:, None] * centred_indices(self.slope)
        return jnp.where(jnp.abs(r) > MAX_SHOCK, MAX_SHOCK, r)  # the polynomials must not overflow

    def matrix(self) -> Matrix:
        r = self._shocks()
        factor = edgeworth.second_order(
            edgeworth.polynomials_at(r), self.k3[:, None], self.k4[:, None]
        )
        return fast_exp(-0.5 * r**2) * jnp.where(factor < 0, 0, factor)

    def product_and_gradient(
        self, vector: Vector, weights: Vector
    ) -> tuple[Vector, "EdgeworthShock"]:
        """Both follow from the sums over j of vector(j) exp(-r^2 / 2) He[n](r).

        He[n] is a Hermite polynomial, and the derivative of exp(-r^2 / 2) He[n] is
        -exp(-r^2 / 2) He[n + 1].
        """
        r, k3, k4 = self._shocks().T, self.k3, self.k4
        powers = power_products(vector, fast_exp(-0.5 * r**2), r, edgeworth.TERMS)
        moments = edgeworth.HERMITE.astype(r.dtype) @ powers
        d_r = -edgeworth.second_order(moments[1:], k3, k4)
        # r He[n + 1] is He[n + 2] + (n + 1) He[n].
        lower = np.arange(1, edgeworth.TERMS - 1, dtype=r.dtype)[:, None] * moments[:-2]
        d_log_r = -edgeworth.second_order(moments[2:] + lower, k3, k4)
        errors = edgeworth.third_order(moments, k3, k4, self.k5), moments[0] * (k3 / 0.75) ** 8
        gradient = EdgeworthShock(
            intercept=weights * d_r,
            slope=weights * (d_log_r - self.intercept * d_r) / self.slope,
            k3=weights * (moments[3] / 6 + k3 * moments[6] / 36),
            k4=weights * moments[4] / 24,
            k5=jnp.zeros_like(vector),
            omitted=jnp.stack([weights @ error for error in errors]),
        )
        return edgeworth.second_order(moments, k3, k4), gradient


def away_from_zero(slope: Float[Array, "B N"]) -> Float[Array, "B N"]:
    """Replace a slope that is nearly zero by a tiny positive value, to allow division by it.

    Such a slope occurs at phi = 0 with same-day leverage. The shift is treated as a constant in
    differentiation.
    """
    least = float(jnp.finfo(slope.dtype).eps) ** 0.55
    return slope + jax.lax.stop_gradient(jnp.where(jnp.abs(slope) < least, least - slope, 0))


class PairwiseShock(NamedTuple):
    """D(i, j) = exp(-r^2 / 2 + the model's `log_coupling` of the shock r with the return).

    This is exact for any model, but it calls the model at every pair of nodes.
    """

    intercept: Vector
    slope: Scalar
    model: GaussianStateModel
    params: Params
    day: Day  # `observed` is a float here, since every array must have a derivative
    h: Vector  # the day's log-variance at each node i
    rho: Scalar

    def arguments(self) -> tuple[Matrix, Day]:
        """The shocks r, and the day as the model takes it."""
        r = self.intercept[:, None] + self.slope * centred_indices(self.h)
        return r, self.day._replace(observed=self.day.observed > 0)

    def matrix(self) -> Matrix:
        r, day = self.arguments()
        one_node = jax.vmap(lambda h, w: self.model.log_coupling(self.params, h, w, day), (None, 0))
        coupling = jax.vmap(one_node)(self.h, self.rho * r)
        return fast_exp(jnp.where(day.observed, coupling, 0) - r**2 / 2)

    def product_and_gradient(
        self, vector: Vector, weights: Vector
    ) -> tuple[Vector, "PairwiseShock"]:
        return _by_reverse_mode(self, vector, weights)


class FeedbackShock(NamedTuple):
    """D(i, j) = exp(-r^2 / 2 + the log-density of the day's data given h and r - `log_unit`).

    Under volatility feedback, that density can be far above the one given h alone, so their ratio
    could overflow. D therefore holds the whole density, and not the coupling.
    """

    pairs: PairwiseShock
    sigma: Scalar  # the surprise for a unit of r
    log_unit: Scalar

    def matrix(self) -> Matrix:
        pairs, (r, day) = self.pairs, self.pairs.arguments()
        leverage = [pairs.rho * r] if outline(pairs.model).signal == 3 else []
        log_signal = jnp.vectorize(partial(pairs.model.log_signal, pairs.params, day))
        log_density = log_signal(pairs.h[:, None], *leverage, self.sigma * r)
        return fast_exp(log_density - self.log_unit - r**2 / 2)

    def product_and_gradient(
        self, vector: Vector, weights: Vector
    ) -> tuple[Vector, "FeedbackShock"]:
        return _by_reverse_mode(self, vector, weights)


ShockDensity = NormalShock | EdgeworthShock | PairwiseShock | FeedbackShock
Density = TypeVar("Density", bound=ShockDensity)


def _by_reverse_mode(density: Density, vector: Vector, weights: Vector) -> tuple[Vector, Density]:
    """`product_and_gradient`, by differentiating the matrix."""
    matrix, pull_back = jax.vjp(lambda density: density.matrix(), density)
    return matrix @ vector, pull_back(weights[:, None] * vector)[0]


def _calls_the_model(density: ShockDensity) -> bool:
    return isinstance(density, PairwiseShock | FeedbackShock)


def sum_over_i(density: ShockDensity, vectors: Vectors) -> Vectors:
    """The product v'D, for each of the vectors v."""
    if isinstance(density, NormalShock) and not is_parallel():
        return _gridded_sum_over_i(density, vectors)
    return product(vectors, density.matrix())


def sum_over_j(density: ShockDensity, vectors: Vectors) -> Vectors:
    """The product D v, for each of the vectors v."""
    if isinstance(density, NormalShock) and not is_parallel():
        return _gridded_sum_over_j(density, vectors)
    return product(vectors, density.matrix().T)


class NextDayKernel(NamedTuple):
    """The `DailyKernel` of next-day leverage. A transition goes from i to j, so M = D."""

    density: ShockDensity

    @property
    def runs_model_code(self) -> bool:
        return _calls_the_model(self.density)

    def matrices(self) -> Float[Array, "1 N N"]:
        return self.density.matrix()[None]

    def forward(self, origin: Vectors) -> Vectors:
        return sum_over_i(self.density, origin)

    def backward(self, origin: Vectors, next_ratio: Vectors) -> tuple[Vectors, "NextDayKernel"]:
        future, d_density = self.density.product_and_gradient(next_ratio[0], origin[0])
        return future[None], NextDayKernel(d_density)


class SameDayKernel(NamedTuple):
    """The `DailyKernel` of same-day leverage. A transition goes from j to i, so M = D' diag(scale).

    `scale` holds the factors that depend only on the node i, among them the return's density.
    """

    density: ShockDensity
    scale: Vector

    @property
    def runs_model_code(self) -> bool:
        return _calls_the_model(self.density)

    def matrices(self) -> Float[Array, "1 N N"]:
        return (self.density.matrix().T * self.scale)[None]

    def forward(self, origin: Vectors) -> Vectors:
        return sum_over_j(self.density, origin) * self.scale

    def backward(self, origin: Vectors, next_ratio: Vectors) -> tuple[Vectors, "SameDayKernel"]:
        weights = next_ratio[0] * self.scale
        arriving, d_density = self.density.product_and_gradient(origin[0], weights)
        future = sum_over_i(self.density, next_ratio * self.scale)
        return future, SameDayKernel(d_density, arriving * next_ratio[0])
