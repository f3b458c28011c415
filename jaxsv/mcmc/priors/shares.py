"""A Dirichlet prior on the elements of several parameters, and on 1 minus their sum.

By stick-breaking, it is a product of independent Beta priors. With concentrations a, element i as a
share of 1 minus the earlier elements is Beta(a[i], a[i+1] + a[i+2] + ...).
"""

import math

import numpy as np
from jaxtyping import Array

from jaxsv.core.errors import InputError
from jaxsv.distributions import priors as families
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.joint import Shares
from jaxsv.domains.relative import Named, Relative
from jaxsv.domains.scalar import Domain


class _Leftover(Relative):
    """A parameter that is measured as a share of 1 minus the sum of the parameters `after`."""

    after: tuple[str, ...]

    @property
    def measure(self) -> str:  # type: ignore[override]
        return f"its ratio to 1 - {' - '.join(f'sum({name})' for name in self.after)}"

    def frame(self, params: Named, scale: Array) -> tuple[float, Array | float]:
        return 0, 1 - sum(params[name].sum() for name in self.after)


def part_count(domains: dict[str, Domain]) -> int:
    """Return the number of concentrations of a Dirichlet on these parameters."""
    return sum(domain.size for domain in domains.values()) + 1


def stick_breaking(
    domains: dict[str, Domain], dirichlet: Distribution
) -> dict[str, tuple[Domain, Distribution]]:
    """Split a Dirichlet into a domain of shares for each parameter, with their Beta distribution.

    The message of an `InputError` is written to follow the words "the prior of x".
    """
    if dirichlet.family != families.dirichlet:
        raise InputError("is on several parameters, so it must be a Dirichlet")
    for name, domain in domains.items():
        low, high = domain.bounds
        if len(domain.shape) != 1 or low != 0 or high not in (1, math.inf):
            raise InputError(
                f"is a Dirichlet, which needs vectors that cannot be negative, unlike {name}"
            )
    (weights,) = dirichlet.shapes
    if weights.shape != (count := part_count(domains),):
        raise InputError(
            f"must have {count} concentrations: one for each element, and one for 1 minus their"
            " sum unless they must sum to 1"
        )
    later, start = np.cumsum(weights[::-1])[::-1], 0  # later[i] = weights[i:].sum()
    split: dict[str, tuple[Domain, Distribution]] = {}
    for name, domain in domains.items():
        base = Shares(shape=domain.shape, complete=domain.size < domain.shape[0])
        rows = np.arange(start, start + domain.size)
        start += domain.size
        shares = _Leftover(base=base, after=tuple(split)) if split else base
        split[name] = shares, families.beta(weights[rows], later[rows + 1])
    return split
