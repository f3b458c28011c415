"""The generalised lambda law of Choi's (2011) robustness study."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxsv.core.errors import InputError
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors.base import ErrorLaw

REACH, HALVINGS = 9.0, 55


class GeneralisedLambda(ErrorLaw):
    """Errors for a simulation, whose quantile at p is l1 + (p^l3 - (1 - p)^l4) / l2.

    They are not standardised, so exp(h / 2) is their scale and not their standard deviation.
    Choi's Series A has l3 = l4 = -1/6 and the variance 0.177. Series B has -1/2, and no variance.
    l2, l3 and l4 must have one sign. Fit their returns with another law.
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
        raise InputError("GeneralisedLambda errors are for simulating; fit with another error law")

    def from_normal(self, params: Params, z: Scalar, noise: Any) -> Scalar:
        return (
            self.l1 + (jnp.exp(self.l3 * log_ndtr(z)) - jnp.exp(self.l4 * log_ndtr(-z))) / self.l2
        )

    def to_normal(self, params: Params, e: Scalar, noise: Any) -> Scalar:
        def halve(_: Any, state: Any) -> Any:
            z, step = state
            return z + jnp.where(self.from_normal(params, z, None) < e, step, -step), step / 2

        return jax.lax.fori_loop(0, HALVINGS, halve, (0 * e, REACH / 2 + 0 * e))[0]
