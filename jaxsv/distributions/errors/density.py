"""What the numerical rules need to know of a law."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.domains.scalar import Domain


class Density(Spec):
    """A density on the whole line, with one peak."""

    @property
    def parameters(self) -> dict[str, Domain]:
        """The law's own parameters."""
        return {}

    def log_density(self, params: Params, e: Scalar) -> Scalar:
        """log p(e)."""
        raise NotImplementedError

    def kink(self, params: Params) -> Any:
        """Where integrals are split: at or near the peak, and the one point that may be rough."""
        return 0.0

    def peak(self, params: Params, like: Array) -> tuple[Scalar, Scalar]:
        """The kink, and the deviation of a normal that is as high there."""
        kink = jnp.asarray(self.kink(params), like.dtype)
        return kink, 0.4 * jnp.exp(-self.log_density(params, kink))

    def own(self, params: Params) -> Params:
        """The law's parameters among a model's."""
        return {name: jnp.asarray(params[name]) for name in self.parameters}
