"""The Markov protocol, which every model meets."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.models.data import Data, Day
from jaxsv.numerics.domains import Domain
from jaxsv.numerics.laws import Params, Scalar
from jaxsv.numerics.spec import Spec


class Model(Spec):
    """A latent Markov state and the law of a return given it. It holds no parameter values.

    On day t the state is x[t], the return y[t] follows p(y[t] | x[t]), and x[t+1] follows
    p(x[t+1] | x[t], y[t]). A state is any pytree. The steps are deterministic: their random numbers
    come from `draw_noise`, which lets an engine draw them in bulk and hold them fixed.
    """

    @property
    def parameters(self) -> dict[str, Domain]:
        """The range of each parameter, in the order in which results list them."""
        raise NotImplementedError

    def starts(self, data: Data) -> list[dict[str, Any]]:
        """Starting values for a fit, the most promising first."""
        raise NotImplementedError

    def draw_noise(self, params: Params, key: PRNGKeyArray, shape: tuple[int, ...]) -> Any:
        """One day's random numbers, as a pytree of arrays whose leading axes are `shape`.

        `draw_return` and `next_state` must use independent parts of them.
        """
        raise NotImplementedError

    def first_state(self, params: Params, key: PRNGKeyArray) -> Any:
        """A draw of x[0]."""
        raise NotImplementedError

    def next_state(self, params: Params, state: Any, day: Day, noise: Any) -> Any:
        """A draw of x[t+1] given x[t] and day t, whose return may be missing."""
        raise NotImplementedError

    def draw_return(self, params: Params, state: Any, day: Day, noise: Any) -> Scalar:
        """A draw of y[t] given x[t]."""
        raise NotImplementedError

    def log_density(self, params: Params, state: Any, day: Day) -> Scalar:
        """log p(y[t] | x[t]). Engines discard it on a missing day."""
        raise NotImplementedError

    def log_variance(self, params: Params, state: Any, day: Day) -> Scalar:
        """h[t]. The volatility is exp(h[t] / 2)."""
        raise NotImplementedError


def days_of(model: Model, params: Params, data: Data) -> Day:
    """The days of a series, stacked."""
    observed = data.observed
    stand_in = jnp.nan_to_num(jax.lax.stop_gradient(data.y)[jnp.argmax(observed)], nan=1.0)
    return Day(jnp.where(observed, data.y, stand_in), observed)


def in_range(model: Model, params: Params) -> Scalar:
    """Whether every parameter is finite and in its domain."""
    checks = [
        jnp.isfinite(params[name]).all() & domain.contains(params[name])
        for name, domain in model.parameters.items()
    ]
    return jnp.all(jnp.stack(checks))
