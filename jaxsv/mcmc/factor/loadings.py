"""The linear part of a factor model: the factors, the loadings, and moves of both together.

The constant is the loading on one more factor, which is always 1. Given the factors the loadings
are pinned, and the reverse, so the two alone would creep. Each joint move leaves their product
nearly unchanged (Liu and Sabatti, 2000): a shear adds one factor to another, and a rescaling also
shifts the factor's log-variance, which is the deep interweaving of Kastner, Frühwirth-Schnatter and
Lopes (2017). Both work on sums over the days, so they cost next to nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.core.types import Params
from jaxsv.distributions import priors as laws
from jaxsv.mcmc.factor.random_walk import elementwise
from jaxsv.mcmc.gibbs.noise import normals
from jaxsv.mcmc.target import Position, Target
from jaxsv.numerics.chi_square import chi_square

Coefficients = Float[Array, "N K+1"]
Columns = Float[Array, "T N"]

NAMES = "loadings", "const"


def linear_unsupported_reason(target: Target) -> str | None:
    """Why the priors of the loadings and constants are not normal given their scales, or None."""
    for name in NAMES:
        if name in target.priors:
            prior = elementwise(target, name)
            if prior.law.family not in (laws.norm, laws.student_t):
                return f"the prior of {name!r} must be scipy.stats.norm or t, not {prior}"
    return None


def coefficients(params: Params) -> Coefficients:
    """The loadings, and then the constants."""
    loadings = params["loadings"]
    return jnp.column_stack([loadings, params.get("const", 0 * loadings[:, 0])])


def located(target: Target, position: Position, B: Coefficients) -> Position:
    """The position with these coefficients."""
    for name, value in zip(NAMES, (B[:, :-1], B[:, -1]), strict=True):
        if name in target.priors:
            z = target.priors[name].unconstrain(value)
            position = position.at[target.layout.slices[name]].set(z)
    return position


class NormalPrior(NamedTuple):
    """The coefficients' prior, given any scales that make it normal."""

    free: Bool[np.ndarray, "N K+1"]
    mean: Coefficients
    precision: Coefficients  # zero where one is held

    @classmethod
    def draw(cls, target: Target, B: Coefficients, key: PRNGKeyArray) -> "NormalPrior":
        """A t is a normal whose precision has a chi-square factor."""
        free, mean, precision = np.zeros(B.shape, bool), 0 * B, 0 * B
        z = normals(key, B.ravel()).reshape(B.shape)
        for name, domain in target.layout.items:
            if name in NAMES:
                rows, *columns = np.nonzero(domain.distinct)
                at = rows, columns[0] if columns else 0 * rows - 1  # `const` is the last column
                law = elementwise(target, name).law
                own = 1 / law.scale**2
                if law.family == laws.student_t:
                    df = law.shapes[0] + 0 * B[at]
                    own *= chi_square(df + 1, z[at]) / (df + (B[at] - law.loc) ** 2 * own)
                free[at] = True
                mean, precision = mean.at[at].set(law.loc), precision.at[at].set(own)
        return cls(free, mean, precision)


def _gaussian(precision: Any, linear: Any, z: Any) -> list[Array]:
    """Draws with this precision and precision @ mean, where each entry is a vector of lanes."""
    n = len(linear)
    low: dict[tuple[int, int], Array] = {}  # the Cholesky factor, with its diagonal inverted
    x: list[Array] = []
    for i in range(n):
        for j in range(i + 1):
            rest = precision(i, j) - sum(low[i, k] * low[j, k] for k in range(j))
            low[i, j] = rest * low[j, j] if j < i else jax.lax.rsqrt(rest)
        x.append((linear[i] - sum(low[i, k] * x[k] for k in range(i))) * low[i, i])
        low, x = stored((low, x), linear[0])
    for i in reversed(range(n)):
        x[i] = (x[i] + z[i] - sum(low[k, i] * x[k] for k in range(i + 1, n))) * low[i, i]
    return x


def draw_factors(
    B: Coefficients, y: Columns, weights: Columns, own: Float[Array, "T K"], key: PRNGKeyArray
) -> Float[Array, "T K+1"]:
    """Given the precisions `weights` of the returns, and those of the factors themselves."""
    k = own.shape[1]
    i, j = np.tril_indices(k)
    sums, linear = (B[:, i] * B[:, j]).T @ weights.T, B[:, :k].T @ (weights * (y - B[:, k])).T

    def precision(i: int, j: int) -> Array:
        return sums[i * (i + 1) // 2 + j] + (own[:, i] if i == j else 0)

    z = normals(key, own.ravel()).reshape(k, -1)
    return jnp.column_stack([*_gaussian(precision, linear, z), jnp.ones(len(y), y.dtype)])


class Sums(NamedTuple):
    """With f the factors and their 1, the sums over the days of f f' and f y under each weight."""

    series: Float[Array, "N K+1 K+1"]
    cross: Coefficients
    factors: Float[Array, "K K+1 K+1"]

    @classmethod
    def of(cls, f: Array, y: Columns, weights: Columns, own: Float[Array, "T K"]) -> "Sums":
        """`own` is zero on any padding."""
        size = f.shape[1]
        i, j = np.tril_indices(size)
        place = np.zeros((size, size), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        outers = stored(f.T[i] * f.T[j], f)
        return cls(
            (outers @ weights).T[:, place], (f.T @ (weights * y)).T, (outers @ own).T[:, place]
        )

    def slope(self, B: Coefficients) -> Coefficients:
        """The gradient of the returns' log-density."""
        return self.cross - (self.series * B[:, None]).sum(2)


def draw_loadings(B: Coefficients, prior: NormalPrior, sums: Sums, key: PRNGKeyArray) -> Array:
    """A regression for each series."""
    free = prior.free
    linear = free * (sums.slope(B) + prior.precision * (prior.mean - B))
    ridge = jnp.where(free, prior.precision, 1)[..., None] * np.eye(B.shape[1], dtype=int)
    root = jnp.linalg.cholesky(sums.series * (free[..., None] & free[:, None]) + ridge)
    z = normals(key, B.ravel()).reshape(B.shape)
    move = jax.scipy.linalg.cho_solve((root, True), linear[..., None] + root @ z[..., None])
    return B + free * move[..., 0]


def shear(
    B: Coefficients, prior: NormalPrior, sums: Sums, key: PRNGKeyArray
) -> tuple[Coefficients, Sums, Float[Array, "K+1 K+1"]]:
    """For each pair, add a times factor k to factor j, and take a times j's loadings from k's.

    Where a loading is held, the returns feel the move. The law of a is normal either way. The last
    result maps the old factors to the new.
    """
    size, free = B.shape[1], jnp.asarray(prior.free)
    unit, pairs = jnp.eye(size, dtype=B.dtype), np.nonzero(~np.eye(size - 1, size, dtype=bool))

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (B, sums, whole), (j, k, z) = carry, inputs
        moved, felt = B[:, j] * free[:, k], B[:, j] * ~free[:, k]
        tension = prior.precision[:, k] * moved
        precision = felt**2 @ sums.series[:, k, k] + sums.factors[j, k, k] + tension @ moved
        linear = felt @ sums.slope(B)[:, k] - sums.factors[j, j, k]
        linear += tension @ (B - prior.mean)[:, k]
        a = (linear + z * jnp.sqrt(precision)) / precision

        def added(x: Array) -> Array:  # along the last axis
            return x + a * x[..., k, None] * unit[j]

        sums = Sums(added(added(sums.series).mT), added(sums.cross), added(added(sums.factors).mT))
        return (B - a * moved[:, None] * unit[k], sums, added(whole)), None

    z = normals(key, jnp.zeros(len(pairs[0]), B.dtype))
    return jax.lax.scan(step, (B, sums, unit), (*pairs, z))[0]


def rescaled(B: Coefficients, prior: NormalPrior, sums: Sums, logs: Array) -> tuple[Array, Array]:
    """The coefficients that go with the factors over exp(logs), and the log-density's change.

    That change leaves out the prior of the factors' log-variances, which fall by 2 logs.
    """
    c = jnp.exp(jnp.append(logs, 0))
    after, felt = jnp.where(prior.free, B * c, B), jnp.where(prior.free, 0, B / c - B)
    fit = felt * (sums.slope(B) - (sums.series * felt[:, None]).sum(2) / 2)
    tension = prior.precision * ((B - prior.mean) ** 2 - (after - prior.mean) ** 2) / 2
    return after, (fit + tension).sum() + (prior.free[:, :-1] * logs).sum()
