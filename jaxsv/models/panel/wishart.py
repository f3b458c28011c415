"""Covariance matrices that follow Wishart processes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsv.core.errors import InputError, check_choice
from jaxsv.core.types import Params
from jaxsv.domains.scalar import Domain, Positive
from jaxsv.models.data import Data, Day
from jaxsv.models.panel.base import Belief, Noise, PanelModel, Sketch, Spread, normals
from jaxsv.models.panel.mean import VectorMean
from jaxsv.models.panel.wishart_filters import Realised, Uhlig
from jaxsv.models.panel.wishart_processes import Autoregressive, Inverse, Process, RandomWalk
from jaxsv.numerics.matrices import Matrix, inverse_lower

KINDS = "random_walk", "inverse", "autoregressive"


class WishartSV(PanelModel[Matrix]):
    """y[t] is N(const, Sigma[t]), and the whole matrix Sigma[t] is random. `nu` exceeds N + 1.

    Args:
        kind: one of three processes. P is the precision, the inverse of Sigma.
            "random_walk" (Uhlig, 1997): P[t+1] is P[t] shocked by a singular matrix beta, and
            P[0] is Wishart(nu, inv(level) / nu).
            "inverse" (Philipov and Glickman, 2006): P[t+1] is Wishart(nu, R' P[t]^d R / nu), where
            the triangular R makes inv(`level`) a fixed point of that mean. P[-1] is inv(level).
            "autoregressive" (Gourieroux, Jasiak and Sufana, 2009): the matrix is X X', where each
            of the nu columns of X is a stationary VAR(1) with `phi` and `shock_covariance`.
        of: what the autoregression describes: the "covariance", the "precision", or "realised"
            covariances, which are then the data, of shape (days, N, N).
        spillovers: the autoregression's `phi` is a full matrix, and not only its diagonal.
        mean: "constant", or "zero" to leave out `const`. Realised covariances have none.
    """

    kind: str = "random_walk"
    of: str = "covariance"
    spillovers: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, KINDS)
        check_choice("of", self.of, ("covariance", "precision", "realised"))
        check_choice("spillovers", self.spillovers, (False, True))
        if self.kind != "autoregressive" and (self.spillovers or self.of != "covariance"):
            raise InputError("of= and spillovers= are options of kind='autoregressive'")

    @property
    def process(self) -> Process:
        """The law of the state, which is the lower root of Sigma or of P."""
        if self.kind != "autoregressive":
            return (RandomWalk if self.kind == "random_walk" else Inverse)(series=self.series)
        precision = self.of == "precision"
        return Autoregressive(series=self.series, precision=precision, spillovers=self.spillovers)

    @property
    def per_series(self) -> str:
        return "shock_covariance" if self.kind == "autoregressive" else "level"

    @property
    def day_shape(self) -> tuple[int, ...]:
        return (self.series,) * (1 + (self.of == "realised"))

    @property
    def mean_equation(self) -> VectorMean:
        return VectorMean(series=self.series) if self.of == "realised" else super().mean_equation

    @property
    def noise_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.process.noise_shape, (self.series,)

    @property
    def parameters(self) -> dict[str, Domain]:
        floor = self.series + 1.0
        nu = Positive(floor=floor, search=(floor + 0.05, floor + 5000))
        return self.mean_equation.parameters | self.process.parameters | {"nu": nu}

    def starts(self, data: Data) -> list[dict[str, Any]]:
        if self.of == "realised":
            usual = jnp.nanmean(data.y, axis=0)
            return [self.process.start(usual, usual)]
        sketch = Sketch.of(data)
        usual, early = (
            jnp.exp((h + h[:, None]) / 2) * sketch.correlation for h in (sketch.level, sketch.early)
        )
        return [self.mean_equation.start(data) | self.process.start(usual, early)]

    @property
    def belief(self) -> Belief | None:
        if self.of == "realised":
            return Realised(process=self.process)  # type: ignore[arg-type]
        return Uhlig(series=self.series) if self.kind == "random_walk" else None

    def spread(self, params: Params, state: Matrix) -> Spread:
        return Spread.of(inverse_lower(state).T if self.process.precision else state)

    def first_state(self, params: Params, key: PRNGKeyArray) -> Matrix:
        return self.process.first(params, normals(params, key, (self.series,) * 2))

    def next_state(self, params: Params, state: Matrix, day: Day, noise: Noise) -> Matrix:
        return self.process.step(params, state, noise.step)
