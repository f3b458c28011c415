"""What the quadrature engines share: how many nodes, how far apart, and how to know the error.

Two things can go wrong with a grid, and both are measured. The posterior mass on its outermost
nodes bounds what lies beyond them. A second, coarser and wider grid shows whether the spacing
matters. If either exceeds the tolerance, the next grid has more nodes, and spends them on being
both finer and wider.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.core.errors import InputError, check_count
from jaxsv.engines.base import Engine
from jaxsv.engines.quadrature.chain import edge_mass
from jaxsv.models.data import Data

SECOND_OPINION = 1.05  # this much coarser multiplies the spacing's error by about five
# A return's density is not Gaussian in h. It needs a spacing below this, however wide the prior.
DENSITY_SPACING = 0.75
# The largest spacing, as a share of the likelihood's: quantiles need a finer grid than sums.
FINENESS = {"evaluate": 1.0, "smooth": 0.7, "filter": 0.7}


class Ladder(Engine):
    """Numerical integration over a scalar state: deterministic, and exact to `tolerance`.

    Args:
        nodes: the number of nodes a day, or several numbers to try in turn. By default they run
            up to 1,024, or less far under a JAX transformation.
        tolerance: the largest estimated error of the log-likelihood at which a result is returned.
    """

    name: ClassVar[str] = "quadrature"
    description: ClassVar[str] = "quadrature (exact)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = description
    portable: ClassVar[bool] = True
    predicts: ClassVar[bool] = True
    rungs: ClassVar[tuple[int, ...]]
    traced_rungs: ClassVar[tuple[int, ...]]  # under a transformation all compile, needed or not

    nodes: int | tuple[int, ...] | None = None
    tolerance: float = 5e-4

    def __post_init__(self) -> None:
        if isinstance(self.nodes, list):
            object.__setattr__(self, "nodes", tuple(self.nodes))
        for nodes in self._ladder(traced=False):
            check_count("nodes", nodes, 8, 4096)
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}")

    def _ladder(self, traced: bool) -> tuple[int, ...]:
        if self.nodes is None:
            return self.traced_rungs if traced else self.rungs
        return self.nodes if isinstance(self.nodes, tuple) and self.nodes else (self.nodes,)  # type: ignore[return-value]

    @property
    def count(self) -> int:
        """The number of nodes of one refinement."""
        (nodes,) = self._ladder(traced=False)
        return nodes

    def refinements(self, traced: bool) -> tuple[Engine, ...]:
        return tuple(dataclasses.replace(self, nodes=nodes) for nodes in self._ladder(traced))

    @property
    def allowed_error(self) -> float:
        return self.tolerance

    def second_opinion(self, guide: Any) -> Any:
        return guide._replace(stretch=np.asarray(SECOND_OPINION, guide.stretch.dtype))

    def spacing(self, guide: Any, task: str, width: Array) -> Array:
        """The distance between nodes. Nodes to spare go to both a finer and a wider grid."""
        return guide.stretch * between(FINENESS[task] * guide.coarsest, width / self.count)


def between(coarsest: Array, finest: Array) -> Array:
    """The spacing, from the largest that resolves the state and the least that spans its range."""
    return jnp.minimum(coarsest, coarsest ** (2 / 3) * finest ** (1 / 3))


def spill(h: Float[Array, "T N"], laws: Float[Array, "T N"], data: Data) -> Array:
    """The edges' share of the probability, and of the mean volatility, summed over the days."""
    volatility = laws * jnp.exp((h - h[:, -1:]) / 2)
    daily = edge_mass(laws) + edge_mass(volatility) / volatility.sum(1)
    return jnp.where(jnp.arange(len(daily)) < data.length, daily, 0).sum()
