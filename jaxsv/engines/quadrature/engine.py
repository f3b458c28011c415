"""The method "quadrature", and the rough grid that is its pilot if the state is not Gaussian."""

import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxsv.backend.control import array_module, host, is_traced, when
from jaxsv.core.errors import InputError, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import DrawsPaths, Engine, GivesScore, HasLocalForms, LocalLikelihood
from jaxsv.engines.laplace import gaussian_pilot
from jaxsv.engines.quadrature import local, paths, states
from jaxsv.engines.quadrature.chain import Chain, Grid
from jaxsv.engines.quadrature.derivatives import differentiable_value
from jaxsv.engines.quadrature.gaussian import Form, GaussianChain, cheapest_form
from jaxsv.engines.quadrature.passes import scored
from jaxsv.engines.quadrature.placement import Window, placed, range_of_returns
from jaxsv.engines.quadrature.refinement import Outcome, Problem, search, unstarted
from jaxsv.engines.quadrature.scalar import ScalarChain
from jaxsv.engines.results import PATHS, Filtered, Likelihood, Predicted, Score, Smoothed, States
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import Model
from jaxsv.models.scalar_state import ScalarStateModel
from jaxsv.optimize.quasi_newton import Request

# The grid sizes that are tried in turn. Each one that is needed is a program to compile.
GAUSSIAN_SIZES = 32, 48, 80, 128, 320, 1024
SCALAR_SIZES = 48, 80, 128, 224, 448, 1024
TRACED = 0, 1, 3, 5  # under a transformation every size compiles, so only these are used
MOST_EDGEWORTH = 128  # a larger grid is so rare that it is not worth two programs


class Quadrature(Engine, DrawsPaths, HasLocalForms):
    """Numerical integration over a scalar state: deterministic, and exact to `tolerance`.

    Args:
        nodes: the number of nodes a day, or several numbers to try in turn. By default they run
            up to 1,024.
        tolerance: the largest estimated error of the log-likelihood at which a result is returned.
    """

    name: ClassVar[str] = "quadrature"
    description: ClassVar[str] = "quadrature (exact)"
    filter_description: ClassVar[str] = description
    smoother_description: ClassVar[str] = description
    skips_padding: ClassVar[bool] = True
    predicts: ClassVar[bool] = True

    nodes: int | tuple[int, ...] | None = None
    tolerance: float = 5e-4

    def __post_init__(self) -> None:
        if isinstance(self.nodes, list):
            object.__setattr__(self, "nodes", tuple(self.nodes))
        for nodes in self._given_sizes():
            check_count("nodes", nodes, 8, 4096)
        if not (isinstance(self.tolerance, int | float) and self.tolerance > 0):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}")

    def _given_sizes(self) -> tuple[Any, ...]:
        if isinstance(self.nodes, tuple) and self.nodes:
            return self.nodes
        return () if self.nodes is None else (self.nodes,)

    def sizes(self, model: Model) -> tuple[int, ...]:
        """The grid sizes to try, in increasing order."""
        default = GAUSSIAN_SIZES if isinstance(model, GaussianStateModel) else SCALAR_SIZES
        return tuple(sorted(set(self._given_sizes()))) or default

    def smallest(self, model: Model, count: int) -> "Quadrature":
        """The same engine with only its `count` smallest grids. It fails sooner on a hard case."""
        return dataclasses.replace(self, nodes=self.sizes(model)[:count])

    def unsupported_reason(self, model: Any) -> str | None:
        gaussian = isinstance(model, GaussianStateModel) and outline(model)[:2] == (1, 1)
        scalar = gaussian or isinstance(model, ScalarStateModel)
        return None if scalar else "its state is not a single number"

    @property
    def allowed_error(self) -> float:
        return self.tolerance

    def pilot(self, model: Any) -> GivesScore | None:
        if not isinstance(model, GaussianStateModel):
            return RoughGrid()
        # Any other form costs so little that a pilot would not repay its compilation.
        return gaussian_pilot(model) if cheapest_form(model) is Form.PAIRWISE else None

    def _problem(self, model: Model, params: Params, data: Data, by_data: bool = False) -> Problem:
        tolerance: Any = np.asarray(self.tolerance, data.y.dtype)
        sizes = self.sizes(model)
        if self.nodes is None and is_traced((params, data)):
            sizes = tuple(sizes[place] for place in TRACED)
        return Problem(_chains(model, sizes, by_data), params, data, tolerance)

    def _solved(self, model: Model, params: Params, data: Data) -> tuple[Problem, Outcome]:
        """The problem, and its grid. The grid is a constant in any derivative."""
        problem = self._problem(model, params, data, by_data=is_traced(data))
        return problem, search(problem.constant(), unstarted(problem), Request(), check=True)

    def likelihood(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> Likelihood:
        problem, found = self._solved(model, params, data)
        value = differentiable_value(problem, found) if is_traced(problem) else found.value
        factor = array_module(found).where(problem.accepts(found.error), 1, np.nan)
        return Likelihood(value * factor.astype(value.dtype), found.error)

    def cold_start(self, model: Any, params: Params, data: Data) -> Outcome:
        return unstarted(self._problem(model, params, data))

    def score(
        self,
        model: Any,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Outcome,
        request: Request,
    ) -> Score:
        found = search(self._problem(model, params, data), warm_start, request, request.confirming)
        least_h = found.window.centres.min() if data.x_vol is None else None
        return Score(found.value, found.gradient.params, found.error, found, least_h)

    def filtered(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Filtered:
        return states.filtered(*self._solved(model, params, data), level)

    def smoothed(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Smoothed:
        return states.smoothed(*self._solved(model, params, data), level)

    def predicted(
        self, model: Any, params: Params, data: Data, key: PRNGKeyArray, rows: Int[np.ndarray, " R"]
    ) -> Predicted:
        return states.predicted(*self._solved(model, params, data), rows)

    def drawn(self, model: Any, params: Params, data: Data, key: PRNGKeyArray) -> States:
        problem, found = self._solved(model, params, data)
        nan: Any = np.full((PATHS, len(data.y)), np.nan, data.y.dtype)
        regimes: Any = np.zeros(nan.shape, np.int32) if model.regime_count > 1 else None

        def draw(_: States) -> States:
            return problem.run(paths.draw, found.chain, found.grid, key)

        return when(problem.accepts(found.error), draw, States(nan, regimes))

    def local_forms(
        self, model: Any, params: Params, data: Data
    ) -> list[tuple[LocalLikelihood, Any]]:
        return local.forms(*self._solved(model, params, data))


@functools.lru_cache(maxsize=256)
def _chains(model: Model, sizes: tuple[int, ...], by_data: bool = False) -> tuple[Chain, ...]:
    """A chain for each size. If their moves are approximate, exact ones follow."""
    if not isinstance(model, GaussianStateModel):
        return tuple(ScalarChain(model=model, nodes=nodes, by_data=by_data) for nodes in sizes)
    form = cheapest_form(model)
    kinds = [(form, nodes) for nodes in sizes]
    if form is Form.EDGEWORTH:
        kinds = [kind for kind in kinds if kind[1] <= MOST_EDGEWORTH]
        kinds += [(Form.PAIRWISE, nodes) for nodes in sizes]
    return tuple(GaussianChain(model=model, nodes=n, by_data=by_data, form=f) for f, n in kinds)


class RoughGrid(GivesScore):
    """The likelihood on the smallest grid, blurred, over the range that the returns suggest."""

    skips_padding: ClassVar[bool] = True

    def cold_start(self, model: Any, params: Params, data: Data) -> Grid:
        (chain,), (low, high) = _chains(model, SCALAR_SIZES[:1]), range_of_returns(data)
        xp, half = array_module(data), (high - low) / 2
        centres = xp.full(np.prod(chain.layout(data)), low + half)
        return placed(Window(centres, xp.stack([half, half])), chain.nodes, half, blurred=True)

    def score(
        self,
        model: Any,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Grid,
        request: Request,
    ) -> Score:
        (chain,), zero = _chains(model, SCALAR_SIZES[:1]), np.zeros((), data.y.dtype)
        value, gradient, _ = host(scored(chain, params, data, warm_start, zero))  # type: ignore[arg-type]
        return Score(value, gradient.params, zero, warm_start)  # type: ignore[arg-type]
