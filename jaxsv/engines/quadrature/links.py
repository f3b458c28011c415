"""The matrices psi[t](i, j) that join node i of one day to node j of the next.

There are three forms, from the cheapest to the most general. Each splits into `daily`, which a scan
slices, and the rest. `advance` and `retreat` multiply a vector by one day's matrix from either
side. `gradient` turns what the two passes found into the derivative of the log-likelihood in the
link's own arrays: by Fisher's identity, the posterior mean of the derivative of log psi.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsv.numerics.special import fast_exp

Nodes = Float[Array, " N"]


class Passes(NamedTuple):
    """The posterior of a pair of nodes is before[t, i] * psi[t](i, j) * after[t + 1, j]."""

    before: Float[Array, "T N"]
    after: Float[Array, "T N"]
    marginals: Float[Array, "T N"]
    extras: Any  # what `retreat` returned besides the product
    linked: Bool[Array, " T"]  # false from the last day on


class Constant(NamedTuple):
    """The same matrix on every day."""

    matrix: Float[Array, "N N"]

    @property
    def daily(self) -> None:
        return None

    def advance(self, before: Nodes, today: None) -> Nodes:
        return before @ self.matrix

    def retreat(self, after: Nodes, before: Nodes, today: None) -> tuple[Nodes, None]:
        return self.matrix @ after, None

    def gradient(self, passes: Passes) -> "Constant":
        return Constant(passes.before[:-1].T @ passes.after[1:])


class Shifted(NamedTuple):
    """exp(-(spacing[t] u[j] - mean[t, i])^2 / 2), with u the nodes' offsets from the middle."""

    mean: Float[Array, "T N"]
    spacing: Float[Array, " T"]

    @property
    def daily(self) -> "Shifted":
        return self

    def advance(self, before: Nodes, today: "Shifted") -> Nodes:
        return before @ fast_exp(
            -0.5 * (today.spacing * offsets(before) - today.mean[:, None]) ** 2
        )

    def retreat(self, after: Nodes, before: Nodes, today: "Shifted") -> tuple[Nodes, Nodes]:
        u = offsets(after)
        matrix = fast_exp(-0.5 * (today.spacing * u[:, None] - today.mean) ** 2)
        return after @ matrix, (after * u) @ matrix

    def gradient(self, passes: Passes) -> "Shifted":
        u = offsets(self.mean)
        first = passes.before * passes.extras  # E[u[j]; i]
        second = jnp.pad((passes.marginals @ u**2)[1:], (0, 1))  # E[u[j]^2]
        return Shifted(
            self.spacing[:, None] * first - self.mean * passes.marginals * passes.linked[:, None],
            (first * self.mean).sum(1) - self.spacing * second,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pairwise:
    """exp(log_matrix(shared, daily[t])), for any function. No day's matrix is kept."""

    shared: Any
    daily: Any
    log_matrix: Callable[[Any, Any], Float[Array, "N N"]] = dataclasses.field(
        metadata={"static": True}
    )

    def advance(self, before: Nodes, today: Any) -> Nodes:
        return before @ fast_exp(self.log_matrix(self.shared, today))

    def retreat(self, after: Nodes, before: Nodes, today: Any) -> tuple[Nodes, Any]:
        log_matrix, pull_back = jax.vjp(self.log_matrix, self.shared, today)
        matrix = fast_exp(log_matrix)
        return matrix @ after, _floats(pull_back(before[:, None] * matrix * after))

    def gradient(self, passes: Passes) -> "Pairwise":
        shared, daily = passes.extras
        return Pairwise(jax.tree.map(lambda leaf: leaf.sum(0), shared), daily, self.log_matrix)


Link = Constant | Shifted | Pairwise


def middle(like: Float[Array, "*batch N"]) -> int:
    """The node on the mode. More lie above it, where a log-variance has its longer tail."""
    return round(0.46 * (like.shape[-1] - 1))


def offsets(like: Float[Array, "*batch N"]) -> Nodes:
    """u: each node's distance from the middle one, in steps of the grid."""
    return jnp.arange(like.shape[-1], dtype=like.dtype) - middle(like)


def _floats(cotangents: Any) -> Any:
    """Put a plain zero in place of the cotangent of each integer or boolean leaf."""
    return jax.tree.map(lambda x: jnp.zeros(()) if x.dtype == jax.dtypes.float0 else x, cotangents)
