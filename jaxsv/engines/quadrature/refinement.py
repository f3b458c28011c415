"""The search for a grid on which the log-likelihood is accurate.

The trapezoid rule has two errors, and both are measured.

- The grid may be too narrow. The posterior probability of its outermost nodes measures that.
- It may be too coarse. That error falls as exp(-2 pi^2 s^2 / spacing^2), where s is the standard
  deviation of a day's move, so the spacing is kept below s. A consistency check on a slightly
  coarser grid then shows what is left.

The first pass uses the smallest grid, stretched over every log-variance that the parameters or the
returns suggest. It is blurred (see `Grid`) if that makes it too coarse. Each pass shows where the
posterior lies, and the next is placed there. If the posterior does not fit, or a check fails, the
next grid has more nodes. A warm start from nearby parameters usually needs one pass.

The same code runs on the host, where only the grids that are needed compile, and under a JAX
transformation, where all of them do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import (
    array_module,
    branch,
    host,
    is_traced,
    staged,
    switch,
    when,
    while_loop,
)
from jaxsv.backend.programs import program
from jaxsv.core.types import Params, Scalar
from jaxsv.engines.base import is_accurate
from jaxsv.engines.quadrature.chain import Chain, Grid, Scales
from jaxsv.engines.quadrature.passes import Gradient, Pass, scored
from jaxsv.engines.quadrature.placement import (
    LONG,
    Window,
    coarsest_spacing,
    ends_of,
    first_window,
    levelled,
    next_window,
    placed,
)
from jaxsv.models.data import Data
from jaxsv.optimize.quasi_newton import Request

Result = TypeVar("Result")

MOST_PASSES = 24
COARSER = 1.05  # the consistency check's spacing; it multiplies that error by about five
SHARPER = 4.0  # the most by which one pass reduces the blur, or it may lose the posterior
TIGHT = 1.2  # a grid is worth one try if the posterior seems to need this many times its nodes
NARROWER = 0.7  # blurred passes go on while each cuts the nodes that seem needed to this share
HOPELESS, SMALL = 2.0, 64  # see `_hopeless`
MISSED = 0.1  # a warm start has missed the posterior if its edges hold this much, on average a day
SIDE_BY_SIDE = 64  # under `vmap`, a grid with more nodes takes its batch elements in turn


class Problem(NamedTuple):
    """A model and a series. `chains` are the grid sizes to try, in order."""

    chains: tuple[Chain, ...]
    params: Params
    data: Data
    tolerance: Scalar

    def accepts(self, error: Scalar, allowed: Scalar | float = 0.0) -> Bool[Array, ""]:
        """Whether an error is within the tolerance, or within `allowed` if that is larger."""
        largest = array_module(allowed, self.tolerance).maximum(allowed, self.tolerance)
        return is_accurate(error, largest, self.data)

    def constant(self) -> "Problem":
        """The same problem, through which no derivative passes."""
        return jax.lax.stop_gradient(self) if is_traced(self) else self

    def run(self, function: Callable[..., Result], place: Int[Array, ""], *others: Any) -> Result:
        """`function(chains[place], params, data, *others)`."""
        functions = [partial(function, chain) for chain in self.chains]
        in_turn = [chain.nodes > SIDE_BY_SIDE for chain in self.chains]
        return switch(place, functions, (self.params, self.data, *others), in_turn)


class Outcome(NamedTuple):
    """The last pass of a search. The value is usable only if the error is small enough."""

    value: Scalar
    error: Scalar
    gradient: Gradient
    grid: Grid
    chain: Int[Array, ""]  # its place in `Problem.chains`
    least_chain: Int[Array, ""]  # those before this one have failed a check
    window: Window  # NaN if the search has lost the posterior, or has not begun


class _Trial(NamedTuple):
    grid: Grid
    chain: Int[Array, ""]
    need: Scalar  # the number of nodes that the posterior seems to need
    coarsest: Scalar  # the largest spacing that the parameters allow


class _Search(NamedTuple):
    outcome: Outcome
    last_need: Scalar  # the nodes that the posterior seemed to need before the last blurred pass
    passes: Int[Array, ""]
    checking: Bool[Array, ""]  # whether the next pass is the consistency check
    running: Bool[Array, ""]


@program
def scales_of(chain: Chain, params: Params, data: Data, ends: Float[Array, " 2"]) -> Scales:
    """`Chain.scales`, as a program."""
    return chain.scales(params, data, ends)


def scales_for(problem: Problem, window: Window) -> Scales:
    """The scales of the parameters within a window."""
    return host(scales_of(problem.chains[0], problem.params, problem.data, ends_of(window)))


def unstarted(problem: Problem) -> Outcome:
    """What a search starts from when there is no result at nearby parameters."""
    blocks, size = problem.chains[0].layout(problem.data)
    nan: Any = np.full((), np.nan, problem.data.y.dtype)
    centres, first, no = np.full(blocks * size, nan), np.int32(0), np.False_
    arguments = Gradient.arguments(problem.chains[0], problem.params, problem.data)
    gradient = jax.tree.map(lambda x: np.full(x.shape, nan), arguments)
    grid, window = Grid(centres, nan, nan, no), Window(centres, np.full(2, nan))  # type: ignore[arg-type]
    return Outcome(nan, nan, gradient, grid, first, first, window)  # type: ignore[arg-type]


@staged
def search(
    problem: Problem, start: Outcome, request: Request, check: Bool[Array, ""] | bool
) -> Outcome:
    """Make passes until the error is small enough, or no grid is left to try.

    Args:
        start: the result at nearby parameters, or `unstarted`.
        request: `allowed_error` loosens the tolerance, and the search stops once the negative
            log-likelihood is clearly above `ceiling`. `differencing` makes one pass on the grid of
            `start`. `confirming` says that `start` was computed at these very parameters, so if
            it is accurate, only the consistency check remains.
        check: whether the result must also pass the consistency check.
    """
    allowed, dtype = request.allowed_error, problem.data.y.dtype

    def same_grid(state: _Search) -> _Trial:
        """The last grid, or for the consistency check a slightly coarser one."""
        grid, xp, unused = state.outcome.grid, array_module(state), state.last_need
        spacing = xp.where(state.checking, COARSER * grid.spacing, grid.spacing)
        return _Trial(grid._replace(spacing=spacing), state.outcome.chain, unused, unused)

    def step(state: _Search) -> _Search:
        keep = state.checking | request.differencing
        trial = branch(keep, same_grid, partial(_next_trial, problem), state)
        found = host(problem.run(scored, trial.chain, trial.grid, problem.tolerance))

        def differenced() -> _Search:
            outcome = state.outcome._replace(value=found.value, gradient=found.gradient)
            return state._replace(outcome=outcome, running=no)

        def searched() -> _Search:
            return branch(
                state.checking,
                lambda: _after_check(problem, state, found, allowed),
                lambda: _after_pass(problem, state, trial, found, allowed, check),
            )

        after, passes = branch(request.differencing, differenced, searched), state.passes + 1
        # A grid that holds most of the posterior hardly understates the likelihood.
        poor = -found.value > request.ceiling + found.review.edges.sum()
        running = after.running & ~poor & (passes < MOST_PASSES)
        return after._replace(passes=passes, running=running)

    no: Any = np.False_
    checking = problem.accepts(start.error) & request.confirming
    first = _Search(start, np.full((), np.inf, dtype), np.int32(0), checking, ~no)  # type: ignore[arg-type]
    last = while_loop(lambda state: state.running, step, first)
    unchecked = array_module(last).where(last.checking, np.inf, last.outcome.error)
    return last.outcome._replace(error=unchecked.astype(dtype))


def _next_trial(problem: Problem, state: _Search) -> _Trial:
    """Choose the next grid, by the first of these rules that applies.

    1. After a very coarse blurred pass, divide the spacing by no more than `SHARPER`.
    2. If the window fits the present size, keep that size, or on the first pass take a smaller one
       that suffices. After a warm start or a blurred pass the window is only a guess, so it may be
       `TIGHT` times too large.
    3. If the window is new, or the last blurred pass narrowed it, make a blurred pass.
    4. Take the smallest size that fits, or stay blurred if none comes close.

    On a long series a wasted pass costs more than compiling another size. There a guessed window
    must fit with room to spare, and only a very coarse pass is followed by another blurred one.
    """
    last = state.outcome
    scales = scales_for(problem, last.window)
    xp, coarsest = array_module(scales, state), coarsest_spacing(scales, problem.data)
    lost = ~xp.isfinite(last.window.reach.sum())
    window = when(
        lost, lambda old: first_window(scales, problem.data, len(old.centres)), last.window
    )
    need = window.reach.sum() / coarsest + 1

    sizes = xp.asarray([chain.nodes for chain in problem.chains], need.dtype)
    places, size = xp.arange(len(sizes), dtype=np.int32), sizes[last.chain]
    allowed, largest = places >= last.least_chain, np.int32(len(sizes) - 1)

    def smallest_with(nodes: Scalar) -> Int[Array, ""]:
        return xp.where(allowed & (sizes >= nodes), places, largest).min()

    untried = (state.passes == 0) | last.grid.blurred
    very_coarse = last.grid.blurred & (last.grid.spacing > SHARPER * coarsest)
    costly = host(problem.data.length) > LONG
    wanted = need * xp.where(untried & costly, TIGHT, 1)
    fits = wanted <= size * xp.where(untried & ~costly, TIGHT, 1)
    narrowed = untried & (need < NARROWER * state.last_need)
    narrowing = lost | (narrowed & (very_coarse | ~costly))
    smaller = xp.where(state.passes == 0, smallest_with(TIGHT * need), last.chain)
    # A blurred pass overstates the need, and the largest grids cost too much to try on a guess.
    wanted = xp.where(last.grid.blurred & (need > 2 * SMALL), wanted / TIGHT**2, wanted)
    larger = xp.where(_hopeless(problem, need), last.chain, smallest_with(wanted))
    chain = xp.where(fits, xp.minimum(smaller, last.chain), xp.where(narrowing, last.chain, larger))
    blurred = ~fits & (narrowing | _hopeless(problem, need))

    widening = last.grid.spacing / SHARPER * (size - 1) / window.reach.sum()
    gradual = (state.passes > 0) & very_coarse & (widening > 1)
    chain = xp.where(gradual, last.chain, chain)
    window = window._replace(reach=xp.where(gradual, widening, 1) * window.reach)
    return _Trial(placed(window, sizes[chain], coarsest, blurred | gradual), chain, need, coarsest)


def _hopeless(problem: Problem, need: Scalar) -> Bool[Array, ""]:
    """Whether the largest grid is so far too small that it is not worth its cost."""
    return need > HOPELESS * max(problem.chains[-1].nodes, SMALL)


def _after_pass(
    problem: Problem,
    state: _Search,
    trial: _Trial,
    found: Pass,
    allowed: Scalar | float,
    check: Bool[Array, ""] | bool,
) -> _Search:
    """Take in a pass on `trial.grid`, and decide whether to go on."""
    xp, (grid, _, need, coarsest), review = array_module(state, found), trial, found.review
    size = xp.asarray([chain.nodes for chain in problem.chains])[trial.chain]
    half_width = (size - 1).astype(need.dtype) * grid.spacing / 2
    too_short = half_width < 0.9 * review.least_reach  # that bound moves a little between passes
    edge_error = xp.where(grid.blurred | too_short, np.inf, review.edges.sum())
    finite = xp.isfinite(found.value + review.edges.sum())
    error = xp.where(finite, edge_error + review.approximation_error, np.nan)
    accurate = problem.accepts(error, allowed)
    window = next_window(grid, review, coarsest, problem.tolerance, problem.chains[0].follows)
    if not problem.chains[0].follows:  # a fixed grid that has failed must not shrink and fail again
        ends = grid.spacing * xp.stack([grid.middle, size.astype(need.dtype) - 1 - grid.middle])
        least_reach = xp.where(accurate | grid.blurred | (state.passes == 0), 0, ends)
        window = window._replace(reach=xp.maximum(window.reach, least_reach))
    # A window from other parameters may miss the posterior altogether. Then start again.
    warm = (state.passes == 0) & xp.isfinite(state.outcome.window.reach.sum())
    missed = ~finite | (warm & (review.edges.sum() > MISSED * problem.data.length + 1))
    window = window._replace(reach=xp.where(missed, np.nan, window.reach))

    # Centres that move many standard deviations a day can make the weights underflow.
    retry = ~finite & ~warm & (xp.ptp(grid.centres) > 0) & (state.passes < MOST_PASSES // 2)
    window = branch(retry, lambda: levelled(grid, size), lambda: window)

    # If the grid is wide enough, it is the approximation of the moves that is not good enough.
    first_exact = sum(chain.approximate for chain in problem.chains)
    inexact = problem.accepts(2 * edge_error, allowed) & ~accurate & (trial.chain < first_exact)
    least = xp.where(inexact, first_exact, state.outcome.least_chain).astype(np.int32)

    largest = problem.chains[-1].nodes
    narrower = need < NARROWER * state.last_need
    hopeless = grid.blurred & ~narrower & _hopeless(problem, need)
    exhausted = ~grid.blurred & (size == largest) & (need > largest) & (review.shift < grid.spacing)
    stop = (~finite & ~warm & ~retry) | hopeless | (exhausted & ~inexact)
    outcome = Outcome(
        found.value, error, found.gradient, grid, xp.maximum(trial.chain, least), least, window
    )
    last_need = xp.where(grid.blurred, need, np.inf)
    running = xp.where(accurate, check, ~stop)
    return _Search(outcome, last_need, state.passes, accurate & check, running)


def _after_check(problem: Problem, state: _Search, found: Pass, allowed: Scalar | float) -> _Search:
    """Take in the consistency check. If it fails, go on with the next larger grid."""
    xp, last = array_module(state, found), state.outcome
    error = xp.maximum(last.error, xp.abs(found.value - last.value))
    more = xp.asarray([chain.nodes < problem.chains[-1].nodes for chain in problem.chains])
    running = ~problem.accepts(error, allowed) & more[last.chain]
    chain = (last.chain + running).astype(np.int32)
    least = xp.where(running, chain, last.least_chain)
    outcome = last._replace(error=error, chain=chain, least_chain=least)
    return state._replace(outcome=outcome, checking=xp.asarray(False), running=running)
