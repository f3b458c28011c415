"""The known-state protocol: earlier returns fix each day's variance."""

from jaxtyping import Array, Float

from jaxsv.models.data import Day
from jaxsv.models.markov import LogVarianceModel
from jaxsv.numerics.laws import Params


class KnownStateModel(LogVarianceModel):
    """An observation-driven model. Its likelihood is a product, with nothing to integrate."""

    @property
    def smooth(self) -> bool:
        """Whether derivatives of the score in the returns, averaged, give those of its mean."""
        return True

    def log_variances(self, params: Params, days: Day) -> Float[Array, " T"]:
        """h on each of the stacked days. The start of the recursion may use all of them."""
        raise NotImplementedError
