"""The known-state protocol, for observation-driven models such as GARCH.

The state is a vector that earlier returns determine exactly:

    x[t+1] = f(x[t], y[t]),    y[t] ~ p(y[t] | h[t]),    h[t] = g(x[t])

The likelihood is therefore a product of densities, with no latent variable to integrate out. T is
the number of days, and m is the length of the state.
"""

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxsv.core.types import Params, Scalar
from jaxsv.models.data import Day
from jaxsv.models.markov import LogVarianceModel


class KnownStateModel(LogVarianceModel[Array, Scalar]):
    """An observation-driven model. Its only random number on each day is the error e[t]."""

    @property
    def smooth(self) -> bool:
        """Whether the score is smooth enough in the returns to differentiate under its mean.

        It is False if the likelihood has cusps.
        """
        return True

    def initial_state(
        self, params: Params, days: Day, opening: Bool[Array, " T"]
    ) -> Float[Array, " m"]:
        """The state on the first day. It may depend on the returns where `opening` is true."""
        raise NotImplementedError

    def next_state(self, params: Params, state: Array, day: Day, noise: Scalar | None) -> Array:
        """x[t+1], which x[t] and day t determine. `noise` is ignored."""
        raise NotImplementedError

    def advance(
        self, params: Params, state: Float[Array, " m"], days: Day
    ) -> tuple[Float[Array, " m"], Float[Array, "T m"]]:
        """Apply `next_state` to each of the days in turn, from the first day's `state`.

        Returns the state after the last day, and the state on each day.
        """

        def step(state: Array, day: Day) -> tuple[Array, Array]:
            return self.next_state(params, state, day, None), state

        return jax.lax.scan(step, state, days)

    def states(
        self, params: Params, days: Day, opening: Bool[Array, " T"], length: Int[Array, ""]
    ) -> Float[Array, "T m"]:
        """The state on each day of a whole series.

        The days from `length` on are padding. The state is valid on the first of them, which is
        the day after the sample, and is arbitrary after that.
        """
        return self.advance(params, self.initial_state(params, days, opening), days)[1]
