"""The method "quadrature", and the rough likelihood that is the pilot of its fixed grids.

Every method of `Quadrature` first searches for an accurate grid (`refinement.search`), and then
computes what it was asked for from that solution.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxsv.backend.control import array_module, host, is_traced, when
from jaxsv.core.errors import InputError, check_count
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import (
    DrawsPaths,
    Engine,
    GivesScore,
    HasLocalLikelihoods,
    LocalLikelihood,
    RefinesGrid,
)
from jaxsv.engines.laplace import gaussian_pilot
from jaxsv.engines.quadrature import paths, states
from jaxsv.engines.quadrature.derivatives import differentiable_value
from jaxsv.engines.quadrature.feedback import FeedbackHMM
from jaxsv.engines.quadrature.gaussian import GaussianHMM, KernelType, cheapest_kernel
from jaxsv.engines.quadrature.grid import Grid
from jaxsv.engines.quadrature.hmm import GridHMM
from jaxsv.engines.quadrature.local import local_likelihoods
from jaxsv.engines.quadrature.passes import score_pass
from jaxsv.engines.quadrature.placement import Region, log_variance_range, place_grid
from jaxsv.engines.quadrature.problem import Problem, Solution, unsolved
from jaxsv.engines.quadrature.refinement import search
from jaxsv.engines.quadrature.scalar import ScalarHMM
from jaxsv.engines.quadrature.variance import VarianceHMM
from jaxsv.engines.results import PATHS, Filtered, Likelihood, Predicted, Score, Smoothed, States
from jaxsv.models.data import Data
from jaxsv.models.gaussian_state import GaussianStateModel, outline
from jaxsv.models.markov import Model
from jaxsv.models.scalar_state import ScalarStateModel
from jaxsv.models.variance_state import VarianceStateModel
from jaxsv.optimize.base import Request

Supported = GaussianStateModel | ScalarStateModel | VarianceStateModel

# The default numbers of nodes, which are tried in turn. Each size is a program to compile. On
# concrete values only those that are needed compile. Under a JAX transformation all of them do, so
# there are fewer.
GAUSSIAN_SIZES, TRACED_GAUSSIAN_SIZES = (32, 48, 80, 128, 320, 1024), (32, 48, 128, 1024)
SCALAR_SIZES, TRACED_SCALAR_SIZES = (48, 80, 128, 224, 448, 1024), (48, 80, 224, 1024)
VARIANCE_SIZES, TRACED_VARIANCE_SIZES = (64, 96, 160, 256, 448, 1024), (64, 128, 448)
# Larger grids are so rare that they compile only with the exact kernel.
MAX_EDGEWORTH_NODES = 128
# The error of a reflected variance falls slowly with the spacing (see `variance`), so it has a
# looser default tolerance.
VARIANCE_TOLERANCE = 5e-3


class Quadrature(
    Engine[Supported], DrawsPaths[Supported], RefinesGrid[Supported], HasLocalLikelihoods[Supported]
):
    """Numerical integration over a scalar state: deterministic, and exact to `tolerance`.

    Attributes:
        nodes: the number of nodes a day, or several numbers to try from the smallest up. By default
            they run from 32, 48 or 64 up to 1,024.
        tolerance: the largest estimated error of the log-likelihood at which a result is returned.
            The default is 0.0005. For a variance that is reflected at zero, as in `DiffusionSV`,
            it is 0.005, and the true error can be a few times its estimate.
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

    @classmethod
    def default_options(cls, model: Model, auto: bool) -> dict[str, Any]:
        return {"tolerance": VARIANCE_TOLERANCE} if isinstance(model, VarianceStateModel) else {}

    def _given_sizes(self) -> tuple:
        """The option `nodes` as a tuple, whose elements have yet to be checked."""
        if isinstance(self.nodes, tuple) and self.nodes:
            return self.nodes
        return () if self.nodes is None else (self.nodes,)

    def sizes(self, model: Model, traced: bool = False) -> tuple[int, ...]:
        """The grid sizes to try, in increasing order. `traced` means under a transformation."""
        if self.nodes is not None:
            return tuple(sorted(set(self._given_sizes())))
        if isinstance(model, GaussianStateModel):
            return TRACED_GAUSSIAN_SIZES if traced else GAUSSIAN_SIZES
        if isinstance(model, VarianceStateModel):
            return TRACED_VARIANCE_SIZES if traced else VARIANCE_SIZES
        return TRACED_SCALAR_SIZES if traced else SCALAR_SIZES

    def smallest(self, model: Model, count: int) -> "Quadrature":
        return dataclasses.replace(self, nodes=self.sizes(model)[:count])

    def unsupported_reason(self, model: Model) -> str | None:
        if isinstance(model, GaussianStateModel):
            supported = outline(model).state == outline(model).shocks == 1
        else:
            supported = isinstance(model, ScalarStateModel | VarianceStateModel)
        return None if supported else "its state is not a single number"

    @property
    def allowed_error(self) -> float:
        return self.tolerance

    def pilot(self, model: Supported) -> GivesScore | None:
        if not isinstance(model, GaussianStateModel):
            return RoughGrid() if isinstance(model, ScalarStateModel) else None
        # The other kernels cost so little that a pilot would not repay its compilation.
        return gaussian_pilot(model) if cheapest_kernel(model) is KernelType.PAIRWISE else None

    def _problem(
        self, model: Supported, params: Params, data: Data, data_gradient: bool = False
    ) -> Problem:
        hmms = _hmms(model, self.sizes(model, is_traced((params, data))), data_gradient)
        return Problem(hmms, params, data, np.asarray(self.tolerance, data.y.dtype))  # type: ignore[arg-type]

    def _solve(self, model: Supported, params: Params, data: Data) -> tuple[Problem, Solution]:
        """Search for a grid from a cold start, and check it. No derivative passes to the grid."""
        problem = self._problem(model, params, data, data_gradient=is_traced(data))
        return problem, search(problem.stop_gradient(), unsolved(problem), Request(), check=True)

    def likelihood(
        self, model: Supported, params: Params, data: Data, key: PRNGKeyArray
    ) -> Likelihood:
        problem, solution = self._solve(model, params, data)
        value = differentiable_value(problem, solution) if is_traced(problem) else solution.value
        # Multiplying by NaN, unlike selecting it, makes the gradient NaN too.
        factor = array_module(solution).where(problem.accepts(solution.error), 1, np.nan)
        return Likelihood(value * factor.astype(value.dtype), solution.error)

    def cold_start(self, model: Supported, params: Params, data: Data) -> Solution:
        return unsolved(self._problem(model, params, data))

    def information_root(self, model: Supported, params: Params, data: Data) -> Params | None:
        return self._problem(model, params, data).information_root()

    def score(
        self,
        model: Supported,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Solution,
        request: Request,
    ) -> Score:
        problem = self._problem(model, params, data)
        solution = search(problem, warm_start, request, request.confirming)
        # A fit reads the smallest h to detect a variance that collapses on zero returns. With
        # regressors, the state is not h.
        least_h = solution.region.centres.min() if data.x_vol is None else None
        return Score(solution.value, solution.gradient.params, solution.error, solution, least_h)

    def filtered(
        self, model: Supported, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Filtered:
        return states.filtered(*self._solve(model, params, data), level)

    def smoothed(
        self, model: Supported, params: Params, data: Data, key: PRNGKeyArray, level: Scalar | float
    ) -> Smoothed:
        return states.smoothed(*self._solve(model, params, data), level)

    def predicted(
        self,
        model: Supported,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        rows: Int[np.ndarray, " R"],
    ) -> Predicted:
        # A forecast appends future days as missing returns, over which the state's distribution
        # widens. They do not affect the likelihood, so its grid is chosen with only the first of
        # them, whatever the horizon. `states.predicted` then checks its own grid on all the days.
        problem, solution = self._solve(model, params, _up_to_first_forecast(data))
        return states.predicted(problem._replace(data=data), solution, rows)

    def drawn(self, model: Supported, params: Params, data: Data, key: PRNGKeyArray) -> States:
        problem, solution = self._solve(model, params, data)
        nan = np.full((PATHS, len(data.y)), np.nan, data.y.dtype)
        regimes = np.zeros(nan.shape, np.int32) if model.regime_count > 1 else None

        def draw(_: States) -> States:
            return problem.run(paths.draw, solution.hmm_index, solution.grid, key)

        return when(problem.accepts(solution.error), draw, States._make([nan, regimes]))

    def local_likelihoods(
        self, model: Supported, params: Params, data: Data
    ) -> list[tuple[LocalLikelihood, Region]]:
        return local_likelihoods(*self._solve(model, params, data))


def _up_to_first_forecast(data: Data) -> Data:
    """The same arrays, with a length that ends one day after the last return or measure."""
    y, length, realised = host((data.y, data.length, data.realised))
    has_data = ~np.isnan(y) if realised is None else ~(np.isnan(y) & np.isnan(realised))
    last = np.flatnonzero(has_data).max(initial=0)
    return data._replace(length=length.clip(max=last + 2).astype(length.dtype))


@functools.lru_cache(maxsize=256)
def _hmms(model: Supported, sizes: tuple[int, ...], data_gradient: bool) -> tuple[GridHMM, ...]:
    """An HMM for each size. If their kernel is approximate, HMMs with the exact one follow."""
    if isinstance(model, GaussianStateModel):
        return _gaussian_hmms(model, sizes, data_gradient)
    if isinstance(model, ScalarStateModel):
        return tuple(ScalarHMM(model=model, nodes=n, data_gradient=data_gradient) for n in sizes)
    return tuple(VarianceHMM(model=model, nodes=n, data_gradient=data_gradient) for n in sizes)


def _gaussian_hmms(
    model: GaussianStateModel, sizes: tuple[int, ...], data_gradient: bool
) -> tuple[GaussianHMM, ...]:
    kernel = cheapest_kernel(model)
    versions = [(kernel, n) for n in sizes]
    if kernel is KernelType.EDGEWORTH:
        versions = [(kernel, n) for n in sizes if n <= MAX_EDGEWORTH_NODES]
        versions += [(KernelType.PAIRWISE, n) for n in sizes]
    kind = FeedbackHMM if outline(model).surprise else GaussianHMM
    return tuple(
        kind(model=model, nodes=n, data_gradient=data_gradient, kernel_type=kernel_type)
        for kernel_type, n in versions
    )


class RoughGrid(GivesScore[ScalarStateModel]):
    """A cheap approximate likelihood, which serves as the pilot for a state that is not Gaussian.

    It uses the smallest grid, inflated, over the range of log-variances that the returns suggest.
    The grid does not depend on the parameters, so the value is smooth and needs no search.
    """

    skips_padding: ClassVar[bool] = True

    def cold_start(self, model: ScalarStateModel, params: Params, data: Data) -> Grid:
        hmm, (low, high) = ScalarHMM(model=model, nodes=SCALAR_SIZES[0]), log_variance_range(data)
        xp, half_width = array_module(data), (high - low) / 2
        centres = xp.full(hmm.row_count(data), low + half_width)
        region = Region(centres, xp.stack([half_width, half_width]))
        return place_grid(region, hmm.nodes, half_width, inflated=True)

    def score(
        self,
        model: ScalarStateModel,
        params: Params,
        data: Data,
        key: PRNGKeyArray,
        warm_start: Grid,
        request: Request,
    ) -> Score:
        hmm, zero = ScalarHMM(model=model, nodes=SCALAR_SIZES[0]), np.zeros((), data.y.dtype)
        value, gradient, _ = host(score_pass(hmm, params, data, warm_start, zero))  # type: ignore[arg-type]
        return Score(value, gradient.params, zero, warm_start)  # type: ignore[arg-type]
