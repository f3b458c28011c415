"""A batch of fits as one compiled program, and how large a batch should be."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsv import functional
from jaxsv.backend.devices import across, local_devices
from jaxsv.backend.programs import heavy, program
from jaxsv.core.spec import Spec
from jaxsv.estimators.estimate import Estimate
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.laws import Params

IN_TURN = 8  # fits that a CPU takes in one call, which then costs nothing beside them
SIDE_BY_SIDE = 4096  # at most, on any other device
NUMBERS = 2048  # that one fit holds for each day: about 16 arrays on a grid of 128 nodes


class Request(Spec):
    """What a batch is compiled for."""

    model: Model
    method: str
    covariance: str | None
    options: tuple[tuple[str, Any], ...]


@program
@heavy
def fit_batch(
    request: Request, rows: Data, keys: PRNGKeyArray, fixed: Params, start: list[Params]
) -> Estimate:
    """`functional.fit` of each of some stacked series."""
    how: Any = {"method": request.method, "covariance": request.covariance, **dict(request.options)}

    def one(row: tuple[Data, PRNGKeyArray]) -> Estimate:
        return functional.fit(request.model, row[0], key=row[1], fixed=fixed, start=start, **how)

    return across(one, (rows, keys))


def batch_size(days: int, width: int) -> int:
    """The fits of one call, on all devices. `width` is the states that a method simulates a day.

    A CPU holds one fit at a time. Any other device gets a power of two that fills half its memory.
    """
    devices = local_devices()
    if devices[0].platform == "cpu":
        return IN_TURN * len(devices)
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = memory // (2 * 8 * days * max(NUMBERS, 16 * width))
    return min(1 << max(int(fitting).bit_length() - 1, 0), SIDE_BY_SIDE) * len(devices)
