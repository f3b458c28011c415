"""What every fit of the pure layer returns."""

import enum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxsv.core.types import Params


class Status(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    LARGE_GRADIENT = 1  # the search stopped short of a maximum
    NOT_FINITE = 2  # the objective could not be computed
    INACCURATE = 3  # the engine could not reach its tolerance
    AUXILIARY = 4  # indirect inference has no usable estimate of its auxiliary model


class MomentTest(NamedTuple):
    """The test of the over-identifying moments. With `df` 0 there is nothing to test."""

    statistic: Float[Array, ""]
    df: Int[Array, ""]
    pvalue: Float[Array, ""]
    t_ratios: Float[Array, " k"]  # of the data's moment less the model's; NaN if matched exactly


class Estimate(NamedTuple):
    """A fit. Unless `status` is `Status.CONVERGED`, it only says where the search stopped."""

    params: Params
    std_errors: Params  # 0 if fixed; NaN if at a bound or unidentified
    covariance: Float[Array, "q q"]  # in the order of `model.parameters`
    loglik: Float[Array, ""]
    loglik_error: Float[Array, ""]
    status: Int[Array, ""]
    at_bound: dict[str, Int[Array, ""]]  # -1 lower, 1 upper, 0 neither
    unidentified: dict[str, Bool[Array, ""]]
    log_weights: Float[Array, " paths"] | None = None  # of an importance sampler, at the estimate
    j_test: MomentTest | None = None  # of a method that matches moments; `loglik` is then NaN

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the objective is finite and accurate, and its gradient small."""
        return self.status == Status.CONVERGED
