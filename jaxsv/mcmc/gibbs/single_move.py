"""Single-move samplers: the even nodes given the odd ones, and then the reverse.

Given its neighbours, a node's prior is N(m, v), and a normal return u makes its log-density

    -(x - m)^2 / (2 v) - x / 2 - k exp(-x),    k = u^2 exp(-mean) / 2.

Its mode is c + W(v k exp(-c)), where c = m - v / 2 and W is Lambert's function. The textbook
proposals are built at m. Ours are built at the mode, which is next to m on an ordinary day and far
from it on a crash, where a proposal built at m is almost never taken.

A rejection loop stops after a few rounds, and a node that is still waiting keeps its value. The
chance of that does not depend on the value, so the move stays exact.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxsv.backend.fusion import stored
from jaxsv.core.errors import check_choice
from jaxsv.mcmc.gibbs.noise import Values, accepts, first_kept, gamma_trial, normals
from jaxsv.mcmc.gibbs.path import Moved, Path, PathLaw
from jaxsv.mcmc.gibbs.scales import normal_returns, unsupported_scale_reason
from jaxsv.mcmc.gibbs.sweep import Gibbs
from jaxsv.mcmc.target import Target
from jaxsv.models.gaussian_state import outline
from jaxsv.numerics.special import fast_exp, fast_log

ROUNDS = 3
BLANKET = math.log(1.1)  # how far the inverse gamma is lifted above the density at its centre

Flags = Bool[Array, " n"]


class Conditional(NamedTuple):
    """The log-density -(x - m)^2 / (2 v) - half x - k exp(-x). A missing day has half = k = 0."""

    m: Values
    v: Values
    half: Values
    k: Values

    def log_density(self, x: Values) -> Values:
        """Up to a constant."""
        return -((x - self.m) ** 2) / (2 * self.v) - self.half * x - self.k * fast_exp(-x)

    def mode(self) -> Values:
        """By Winitzki's approximation of W, and one Newton step."""
        centre = self.m - self.half * self.v
        argument = self.v * self.k * fast_exp(-centre)
        log = fast_log(1 + argument)
        w = log * (1 - fast_log(1 + log) / (2 + log))
        pull = argument * fast_exp(-w)
        return stored(centre + w + (pull - w) / (1 + pull), self.m)


def _gaussian(law: Conditional, x: Values, free: Flags, key: PRNGKeyArray) -> tuple[Values, Flags]:
    """Metropolis, from the normal that the second-order expansion of exp(-x) gives."""
    keys, mode = jax.random.split(key), law.mode()
    precision, z = 1 / law.v + law.k * fast_exp(-mode), normals(keys[0], x)
    new = mode + z * jax.lax.rsqrt(precision)
    gain = law.log_density(new) - law.log_density(x) + (z**2 - precision * (x - mode) ** 2) / 2
    return new, free & accepts(keys[1], gain)


def _rejection(law: Conditional, x: Values, free: Flags, key: PRNGKeyArray) -> tuple[Values, Flags]:
    """exp(-x) lies above its tangent, which therefore gives a normal envelope of variance v."""
    mode = law.mode()
    slope = law.k * fast_exp(-mode)

    def trial(z: Values) -> tuple[Values, Values]:
        new = law.m + law.v * (slope - law.half) + jnp.sqrt(law.v) * z
        return new, slope * (1 + mode - new - fast_exp(mode - new))

    return first_kept(trial, key, x, free, ROUNDS)


def _jpr(law: Conditional, x: Values, free: Flags, key: PRNGKeyArray) -> tuple[Values, Flags]:
    """Accept-reject Metropolis (Tierney, 1994) from an inverse gamma q for exp(x).

    The inverse gamma with the mean and variance of the lognormal prior is conjugate to the return.
    Where that puts its centre over a deviation from the mode, it is moved there. With
    r = p / (c q), a candidate is kept with the probability min(1, r), and then taken with max(1, r)
    over the same at the old value.
    """
    keys, mode = jax.random.split(key), law.mode()
    alpha = 2 + 1 / jnp.expm1(law.v)
    shape = alpha + law.half
    centre = fast_log(((alpha - 1) * fast_exp(law.m + law.v / 2) + law.k) / shape)
    centre = jnp.where((centre - mode) ** 2 < law.v, centre, mode)
    lift = law.log_density(centre) + shape + BLANKET

    def log_ratio(x: Values) -> Values:
        return law.log_density(x) + shape * (x - centre + fast_exp(centre - x)) - lift

    def trial(z: Values) -> tuple[Values, Values]:
        log_gamma, log_keep = gamma_trial(shape, z)
        return centre - log_gamma, log_keep + jnp.minimum(log_ratio(centre - log_gamma), 0)

    new, found = first_kept(trial, keys[0], x, free, ROUNDS)
    gain = jnp.maximum(log_ratio(new), 0) - jnp.maximum(log_ratio(x), 0)
    return new, found & accepts(keys[1], gain)


PROPOSALS = {
    "jpr": (_jpr, "Jacquier, Polson and Rossi's inverse-gamma proposal"),
    "gaussian": (_gaussian, "a Gaussian proposal"),
    "rejection": (_rejection, "rejection from a tangent"),
}


class SingleMove(Gibbs):
    """One day's log-variance at a time, given its neighbours.

    Args:
        proposal: "jpr", "gaussian" or "rejection".
    """

    name: ClassVar[str] = "single_move"
    description: ClassVar[str] = "single-move Gibbs sampler"

    warmup: int = 10_000
    thin: int = 40
    proposal: str = "rejection"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("proposal", self.proposal, PROPOSALS)

    def describe(self, target: Target, tuning: Any) -> str:
        return f"{self.description}, with {PROPOSALS[self.proposal][1]}"

    def unsupported_reason(self, target: Target) -> str | None:
        if reason := super().unsupported_reason(target) or unsupported_scale_reason(target.model):
            return reason
        shape = outline(target.model)
        if shape.signal > 1 or shape.same_day:
            return "its proposals do not allow for leverage; method='mixture' and 'block' do"
        return None

    def move_path(self, law: PathLaw, x: Path, key: PRNGKeyArray) -> Moved:
        keys, node = jax.random.split(key, 3), jnp.arange(len(x))
        u, failed = normal_returns(law, x, keys[2])
        first = 1 if law.first is None else (law.sigma / law.first) ** 2
        share = 1 / (jnp.where(node == 0, first, 1) + jnp.where(node < law.length, law.phi**2, 0))
        half = law.days.observed.astype(x.dtype) / 2
        k = stored(jnp.where(law.days.observed, u**2 * fast_exp(-law.mean) / 2, 0), x)

        def by_parity(values: Array) -> Array:
            return jnp.pad(values, (0, len(x) + len(x) % 2 - len(values))).reshape(-1, 2).T

        def update(others: Values, side: Any) -> Any:
            odd, key, own, free, share, half, k = side
            around = jnp.pad(others, 1)
            m = law.phi * share * (others + jnp.where(odd, around[2:], around[:-2]))
            conditional = Conditional(stored(m, others), share * law.sigma**2, half, k)
            new, taken = PROPOSALS[self.proposal][0](conditional, own, free, key)
            own = jnp.where(taken & ~failed, new, own)
            return own, (own, taken)

        sides = jnp.arange(2) > 0, keys[:2], *map(by_parity, (x, law.random, share, half, k))
        _, (halves, taken) = jax.lax.scan(update, sides[2][1], sides)
        rate = taken.sum() / law.random.sum()
        return Moved(halves.T.ravel()[: len(x)], rate.astype(x.dtype), failed)
