"""The moments of u = exp(h / 2) e, where h is a stationary Gaussian series.

With d[k] the covariance of h[t] with the normal behind e[t-k],

    E |u[t]|^a |u[t-k]|^b = E exp(a h[t] / 2 + b h[t-k] / 2)
                            M(a, a d[0] / 2) M(b, (b d[0] + a d[k]) / 2).

M(a, m) is E |e|^a when that normal has the mean m (see `models/gaussian_theory.py`). Either of the
two factors may be multiplied by the sign of its u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsv.core.types import Params
from jaxsv.distributions.errors.moments import half_moments
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.gaussian_theory import exponential_mean


class Factor(NamedTuple):
    """|u|^power, times the sign of u if `signed`."""

    power: float
    signed: bool = False

    def of(self, u: Array) -> Array:
        """Return the factor's value on each day."""
        size = jnp.abs(u) ** self.power
        return jnp.sign(u) * size if self.signed else size

    def spelled(self, u: str) -> str:
        """Return the factor as a formula, given the text that stands for u."""
        if self.signed:
            return u if self.power == 1 else f"{u} {Factor(self.power - 1).spelled(u)}"
        return f"|{u}|" + f"^{self.power:g}" * (self.power != 1)


class Moment(NamedTuple):
    """The mean of the product of the factor `now` on day t and any `before` on day t - lag."""

    now: Factor
    before: Factor | None = None
    lag: int = 0

    def __str__(self) -> str:
        earlier = f" {self.before.spelled(f'u[t-{self.lag}]')}" if self.before else ""
        return self.now.spelled("u[t]") + earlier

    def terms(
        self, u: Float[Array, " T"], observed: Bool[Array, " T"], aligned: bool = False
    ) -> tuple[Array, Array]:
        """Return each day's term of the sample moment, and whether the day has one.

        `aligned` is for estimating the covariance of the moments. It moves the part of a product
        that is linear in the earlier factor back to that factor's own day, which changes the sum
        only by a constant. Otherwise that part appears on different days in moments of different
        lags, and Bartlett weights would count it as noise in the differences between them.
        """
        now = self.now.of(u)
        if self.before is None:
            return now, observed
        before = self.before.of(u)
        earlier, seen = (jnp.pad(x, (self.lag, 0))[: len(u)] for x in (before, observed))
        if not aligned:
            return now * earlier, observed & seen

        def centred(x: Array, days: Array) -> Array:
            return jnp.where(days, x - jnp.mean(x, where=days), 0)

        mean, paired = jnp.mean(now, where=observed), jnp.pad(observed, (0, self.lag))[self.lag :]
        rest = centred((now - mean) * earlier, observed & seen)
        return rest + mean * centred(before, observed & paired), observed


def expectations(
    model: GaussianStateModel, params: Params, moments: list[Moment]
) -> Float[Array, " k"]:
    """Return each moment under the model, without the regressors' effect on the variance."""
    dynamics, errors = model.dynamics(params), model.scaled_errors
    assert errors is not None
    lags, dtype = np.array([moment.lag for moment in moments]), dynamics.loading.dtype
    c, d = dynamics.covariances(int(lags.max()))
    factors = [[moment.now, moment.before or Factor(0)] for moment in moments]
    (a, b), signed = np.array(factors, dtype).T
    levels = exponential_mean(dynamics.level, c, a / 2, b / 2, lags)
    means = None if d is None else jnp.append(a * d[0], b * d[0] + a * d[lags]) / 2
    powers = np.append(a, b)
    halves = jax.vmap(lambda power, mean: half_moments(errors, params, power, dtype, mean))
    below, above = halves(powers, means).T
    sizes = jnp.where(powers > 0, above + (1 - 2 * signed.ravel()) * below, 1)
    return levels * sizes.reshape(2, -1).prod(0)
