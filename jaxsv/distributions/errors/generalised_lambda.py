"""The generalised lambda distribution of Choi's (2011) robustness study."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from jaxsv.core.errors import InputError
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw

MAX_SCORE, HALVINGS = 9.0, 55  # `to_normal` bisects (-MAX_SCORE, MAX_SCORE) this many times


class GeneralisedLambda(ErrorLaw):
    """Generalised lambda errors, for simulating returns from a misspecified model.

    The quantile at the probability p is l1 + (p^l3 - (1 - p)^l4) / l2. The errors are not
    standardised, so exp(h / 2) is the scale of a return and not its standard deviation. Series A of
    Choi (2011) has l3 = l4 = -1/6, and the variance 0.177. Series B has -1/2, and no variance.

    A model with these errors can only be simulated. Fit its returns with another distribution.

    Args:
        l1: The location.
        l2: The inverse of the scale.
        l3: The shape of the left tail.
        l4: The shape of the right tail.

    Raises:
        InputError: If an argument is not a finite number, or l2, l3 and l4 are not all positive or
            all negative.

    Example:
        >>> model = jaxsv.SV(mean="zero", errors=jaxsv.GeneralisedLambda())
        >>> len(jaxsv.simulate(model, {"mu": 0.0, "phi": 0.9, "sigma": 0.3}, 100).returns)
        100
    """

    l1: float = 0.0
    l2: float = -1.0
    l3: float = -1 / 6
    l4: float = -1 / 6

    def __post_init__(self) -> None:
        values = self.l1, self.l2, self.l3, self.l4
        if not all(isinstance(x, int | float) and math.isfinite(x) for x in values):
            raise InputError(f"l1 to l4 must be finite numbers, not {values!r:.80}")
        if not (self.l2 * self.l3 > 0 and self.l2 * self.l4 > 0):
            raise InputError(
                f"l2, l3 and l4 must be all positive or all negative, not {values[1:]}"
            )

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        raise InputError(
            "GeneralisedLambda errors are for simulating; fit with another error distribution"
        )

    def from_normal(self, params: Params, z: Scalar, noise: None) -> Scalar:
        return (
            self.l1 + (jnp.exp(self.l3 * log_ndtr(z)) - jnp.exp(self.l4 * log_ndtr(-z))) / self.l2
        )

    def to_normal(self, params: Params, e: Scalar, noise: None) -> Scalar:
        def halve(_: Array, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            z, step = state
            return z + jnp.where(self.from_normal(params, z, None) < e, step, -step), step / 2

        return jax.lax.fori_loop(0, HALVINGS, halve, (0 * e, MAX_SCORE / 2 + 0 * e))[0]
