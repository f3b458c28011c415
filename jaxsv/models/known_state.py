"""The known-state protocol: earlier returns fix each day's variance."""

from typing import Any

from jaxtyping import Array, Bool, Int

from jaxsv.core.types import Params
from jaxsv.models.data import Day
from jaxsv.models.markov import LogVarianceModel


class KnownStateModel(LogVarianceModel):
    """An observation-driven model. Its likelihood is a product, with nothing to integrate."""

    @property
    def smooth(self) -> bool:
        """Whether derivatives of the score in the returns, averaged, give those of its mean."""
        return True

    def initial_state(self, params: Params, days: Day, opening: Bool[Array, " T"]) -> Any:
        """The state on the first of the stacked days. It may use the `opening` days' returns."""
        raise NotImplementedError

    def advance(self, params: Params, state: Any, days: Day) -> tuple[Any, Any]:
        """From the first day's state, the state after the stacked days, and that on each of them.

        It is `next_state` in turn. A state is a vector.
        """
        raise NotImplementedError

    def states(
        self, params: Params, days: Day, opening: Bool[Array, " T"], length: Int[Array, ""]
    ) -> Any:
        """The state on each of the stacked days of a whole series.

        The days from `length` on are padding, and the states after the first of them are arbitrary.
        """
        return self.advance(params, self.initial_state(params, days, opening), days)[1]
