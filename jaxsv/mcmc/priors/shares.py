"""A Dirichlet prior on the elements of several parameters, and on what they leave of 1.

It is a product: each element's share of what the earlier ones leave is an independent Beta.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsv.core.errors import InputError
from jaxsv.distributions import priors as laws
from jaxsv.distributions.priors import Distribution
from jaxsv.domains.joint import Shares
from jaxsv.domains.relative import Named, Relative
from jaxsv.domains.scalar import Domain


class _Leftover(Relative):
    """A part of what the parameters `after` leave of 1."""

    after: tuple[str, ...]

    @property
    def measure(self) -> str:  # type: ignore[override]
        return f"its ratio to 1 - {' - '.join(f'sum({name})' for name in self.after)}"

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        return 0, 1 - sum(params[name].sum() for name in self.after)


def part_count(domains: dict[str, Domain]) -> int:
    """How many concentrations a Dirichlet on these parameters has."""
    return sum(domain.size for domain in domains.values()) + 1


def broken(domains: dict[str, Domain], law: Distribution) -> dict[str, tuple[Domain, Distribution]]:
    """For each parameter, a domain in terms of shares, and their Beta law.

    A refusal's message follows "the prior of x".
    """
    if law.family != laws.dirichlet:
        raise InputError("is on several parameters, so it must be a Dirichlet")
    for name, domain in domains.items():
        low, high = domain.bounds
        if len(domain.shape) != 1 or low != 0 or high not in (1, math.inf):
            raise InputError(
                f"is a Dirichlet, which needs vectors that cannot be negative, unlike {name}"
            )
    (weights,) = law.shapes
    if weights.shape != (count := part_count(domains),):
        raise InputError(
            f"must have {count} concentrations: one for each element, and one for what they leave"
            " of 1 unless they must sum to 1"
        )
    later, start = np.cumsum(weights[::-1])[::-1], 0
    found: dict[str, tuple[Domain, Distribution]] = {}
    for name, domain in domains.items():
        base = Shares(shape=domain.shape, complete=domain.size < domain.shape[0])
        rows = np.arange(start, start := start + domain.size)
        own = _Leftover(base=base, after=tuple(found)) if found else base
        found[name] = own, laws.beta(weights[rows], later[rows + 1])
    return found
