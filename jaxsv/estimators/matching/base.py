"""What every matching estimator offers."""

from typing import Any, ClassVar

from jaxtyping import PRNGKeyArray

from jaxsv.core.errors import check_count
from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.domains.scalar import Domain
from jaxsv.estimators.estimate import Estimate
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of


class Matching(Spec):
    """An estimator without a likelihood. Its fields are the user's options.

    Args:
        bandwidth: the last lag in the Newey-West covariance of the moments. By default it is chosen
            from their autocorrelations.
    """

    name: ClassVar[str]
    simulated: ClassVar[bool] = False
    advice: ClassVar[str] = "try another start="  # after a search that stopped short

    bandwidth: int | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_count("bandwidth", self.bandwidth, 0, 10**6)

    @property
    def paths(self) -> int:
        """How many series it simulates."""
        return 0

    def describe(self, model: Any) -> str:
        """What the estimator is, for this model and these options."""
        raise NotImplementedError

    def unsupported_reason(self, model: Any) -> str | None:
        """Why it cannot fit the model with any options, or None."""
        return None

    def domains(self, model: Model, data: Data) -> dict[str, Domain]:
        """The parameters that it estimates."""
        return parameters_of(model, data)

    def starts(self, model: Model, data: Data) -> list[dict[str, Any]]:
        """Starting values for them."""
        return model.starts(data)

    def moment_names(self, model: Any, data: Data) -> list[str]:
        """A name for each number that is matched."""
        raise NotImplementedError

    def concerns(self, model: Any, params: Params) -> list[str]:
        """Why its standard errors and test may not hold at these estimates."""
        return []

    def estimate(
        self, model: Any, data: Data, key: PRNGKeyArray, fixed: Params, start: list[Params]
    ) -> Estimate:
        """Fit the parameters that are not `fixed`. Each `start` comes before the model's own.

        Raises:
            InputError: the moments cannot identify those parameters.
        """
        raise NotImplementedError
