"""The best of several minimisations, from starting values that are tried in turn."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.control import array_module, host, row, when, while_loop
from jaxsv.core.types import BoolLike, IntLike
from jaxsv.optimize.base import Aux, Flag, Minimum, Vector, unstarted

Result = tuple[Minimum, Aux]
_State = tuple[Result[Aux], IntLike, BoolLike]  # the best result, the next index, whether to go on


def best_of(
    search: Callable[[Vector, IntLike, Minimum], Result[Aux]],
    starts: Float[Array, "starts p"],
    aux: Aux,
    min_starts: int,
    compare: Callable[[Result[Aux], Minimum], tuple[Flag, Flag]],
) -> Result[Aux]:
    """Search from each start in turn, until `compare` says that no more are needed.

    Args:
        search: `(start, its index, the best minimum so far) -> (minimum, aux)`.
        starts: the starting values, in the order in which they are tried.
        aux: any value with the shapes and types of the second result of `search`.
        min_starts: the number of starts that are tried in any case.
        compare: `(new result, best minimum so far) -> (whether the new one replaces it, whether
            the remaining starts can be skipped)`. The first result is kept whatever it says.
    """
    starts = host(starts)

    def try_next(state: _State[Aux]) -> _State[Aux]:
        best, index, _ = state
        new = search(row(starts, index), index, best[0])
        wins, enough = compare(new, best[0])
        best, tried = when(wins | (index == 0), lambda _: new, best), index + 1
        return best, tried, (tried < len(starts)) & ~(enough & (tried >= min_starts))

    first: _State[Aux] = (unstarted(starts[0]), aux), np.int32(0), np.True_
    return while_loop(lambda state: state[2], try_next, first)[0]


def is_better(new: Minimum, best: Minimum) -> Flag:
    """Whether `new` is better: a converged minimum wins, and otherwise the lower one."""
    xp, (new, best) = array_module(new, best), host((new, best))
    lower = (new.point.value < best.point.value) | xp.isnan(best.point.value)
    return xp.where(new.converged == best.converged, lower, new.converged)
