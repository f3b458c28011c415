"""What a model may know of itself in closed form. Whatever it leaves unsaid is simulated.

u is the return net of its known mean. Nothing here includes the regressors of the log-variance,
unless it takes their `shifts`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsv.core.spec import Spec
from jaxsv.core.types import Params, Scalar
from jaxsv.distributions.errors import ErrorLaw
from jaxsv.models.nesting import INTERIOR, Nesting

ByLag = Float[Array, " lags+1"] | None  # from lag 0
LOGS = 0.01  # moments of about this small order stand for those of logarithms


class Split(NamedTuple):
    """u[t] = exp(h[t] / 2) e[t] + a[t], where e, a, and h with the past, are independent."""

    law: ErrorLaw
    added: Float[Array, " 4"] | None  # the cumulants of a, or None if it is zero


class Stationary(NamedTuple):
    """Stationary moments of v = exp(h) and of c = exp(h / 2) e, or None where they are unknown.

    One that does not exist may hold anything. Those of c count only if the model has a `Split`.
    """

    mean: Scalar | None = None  # E v
    variances: ByLag = None  # cov(v[t], v[t-k])
    third: Scalar | None = None  # E c^3
    squares: ByLag = None  # cov(c[t]^2, c[t-k]^2)
    cross: ByLag = None  # cov(c[t]^2, c[t-k])
    absolute: ByLag = None  # cov(|c[t]|, |c[t-k]|)
    log_squares: ByLag = None  # cov(log c[t]^2, log c[t-k]^2)
    signless: bool = False  # whether the signs of c are fair coins, independent of all sizes


class Theory(Spec):
    """The optional half of the Markov protocol. Forecasts, moments and tests use what it offers."""

    @property
    def sees_only_h(self) -> bool:
        """Whether states with the same log-variance give a return the same law."""
        return False

    def return_split(self, params: Params) -> Split | None:
        """The parts of u, if it has this form."""
        return None

    def in_mean_term(self, params: Params, h: Scalar) -> Scalar | None:
        """What the log-variance adds to the mean of u, if anything."""
        return None

    def mean_given(self, params: Params, h: Scalar) -> Scalar | None:
        """E[u | h], if nothing else in the state bears on it."""
        return None

    def variances_ahead(
        self, params: Params, state: Any, shifts: Float[Array, " n"]
    ) -> Float[Array, " n"] | None:
        """E exp(h[t+k]) given x[t], for k from 0."""
        return None

    def finite_ahead(self, params: Params) -> Any:
        """False if the variance of a return some days ahead is known to be infinite."""
        return True

    def has_volatility_moment(self, params: Params, power: Scalar) -> Scalar:
        """1 if exp(power h / 2) has a stationary mean, 0 if it has none, and NaN if unknown."""
        return jnp.full_like(power, jnp.nan)

    def has_return_moment(self, params: Params, order: Scalar) -> Scalar:
        """The same for |u|^order."""
        return jnp.where(self.has_volatility_moment(params, order) == 0, 0, jnp.nan)

    def shock_memory(self, params: Params, lags: int) -> ByLag:
        """The share of a rise in the volatility's own variable that is expected k days later."""
        return None

    def stationary_moments(self, params: Params, lags: int) -> Stationary:
        """The moments that have closed forms."""
        return Stationary()

    def nests(self, smaller: Any) -> Nesting | None:
        """How another model is a special case of this one, or None if it is not known to be."""
        return INTERIOR if smaller == self else None

    def leaves_idle(self, fixed: dict[str, Any]) -> bool:
        """Whether holding parameters at these values leaves others without any effect."""
        return False
