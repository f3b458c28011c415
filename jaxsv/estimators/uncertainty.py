"""Standard errors of a maximum-likelihood estimate, and the parameters that have none."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsv.backend.control import array_module, host, is_traced, row, when, while_loop
from jaxsv.core.errors import InputError, check_choice
from jaxsv.core.types import Params
from jaxsv.engines.base import Engine, Search
from jaxsv.engines.registry import choose_engine
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.space import NEAR_BOUND, Space, params_and_jacobian, params_at
from jaxsv.numerics.eigen import eigen
from jaxsv.optimize.quasi_newton import FLAT

KINDS = "hessian", "opg", "sandwich"


def covariance_kind(engine: Any, model: Model, asked: str | None) -> str:
    """The kind of standard errors: by default a sandwich for a quasi-likelihood alone."""
    if not isinstance(engine, Engine):
        if asked is not None:
            raise InputError(
                f"method {engine.name!r} has standard errors of its own; drop covariance"
            )
        return "newey_west"
    if engine.search is Search.DAILY_SCORES:
        check_choice(f"covariance of a {engine.name!r} fit of {model}:", asked or "opg", ("opg",))
        return "opg"
    if asked is None:
        return "sandwich" if engine.is_quasi(model) else "hessian"
    check_choice("covariance", asked, KINDS)
    smooth = asked == "hessian" or (own := scorer(engine, model)).search.smooth & own.smooth_by_day
    if not smooth:
        raise InputError(
            f"covariance {asked!r} needs daily scores, and {model} has no smooth filter to give"
            " them; use 'hessian'"
        )
    return asked


def cheapest_covariance(engine: Any) -> str | None:
    """The kind to ask for when only the estimates matter. None leaves a method its only kind."""
    return (
        "hessian"
        if isinstance(engine, Engine) and engine.search is not Search.DAILY_SCORES
        else None
    )


def scorer(engine: Engine, model: Model) -> Engine:
    """The engine whose filter gives the daily scores of a fit by `engine`."""
    return engine if engine.is_quasi(model) else choose_engine(model, "auto", {})


class Uncertainty(NamedTuple):
    """A standard error is 0 for a fixed parameter, and NaN for one at a bound or unidentified."""

    std_errors: Params
    covariance: Float[Array, "q q"]  # of the parameters' values, in the model's order
    at_bound: dict[str, Int[Array, ""]]  # -1 lower, 1 upper, 0 neither
    unidentified: dict[str, Bool[Array, ""]]


def daily_scores(
    engine: Engine, space: Space, x: Float[Array, " p"], data: Data, key: PRNGKeyArray
) -> Float[Array, "p T"]:
    """The derivative of each day's log p(y[t] | earlier returns), by central differences."""
    p, dtype = len(x), x.dtype
    step = dtype.type(10 * np.finfo(dtype).eps ** (1 / 3))
    moves = step * np.concatenate([np.eye(p, dtype=dtype), -np.eye(p, dtype=dtype)])

    def body(state: tuple[Any, Array]) -> tuple[Any, Array]:
        i, rows = state

        def measure(rows: Any) -> Any:
            params = params_at(space, host(x) + row(moves, i))
            terms = engine.daily(space.model, params, data, key)
            if is_traced((i, terms, rows)):
                return jnp.asarray(rows).at[i].set(terms)
            rows[i] = terms
            return rows

        return i + 1, when(row(space.free, i % p), measure, rows)

    rows = host(x)[0] * np.zeros((2 * p, len(data.y)), dtype)
    _, rows = while_loop(lambda state: state[0] < 2 * p, body, (np.int32(0), rows))
    return (rows[:p] - rows[p:]) / (2 * step)


@np.errstate(all="ignore")
def uncertainty(
    space: Space,
    x: Float[Array, " p"],
    hessian: Float[Array, "p p"] | None,
    scores: Float[Array, "p T"] | None,
) -> Uncertainty:
    """Invert the Hessian or the scores' outer product, or make a sandwich of both, and carry the
    result from x to the parameters by the delta method.

    Coordinates at a bound are held there. So are directions in which the likelihood is flat or
    bends the wrong way; a parameter with a part in one of those is unidentified.
    """
    layout, side = space.layout, space.side(x)
    jacobian = inner = params_and_jacobian(space, x)[1]
    if is_traced(side) or side.any():
        inner = params_and_jacobian(space, space.inward(x))[1]
    arrays = host((space.free, hessian, scores, jacobian, inner))
    xp, (free, hessian, scores, jacobian, inner) = array_module(arrays), arrays
    inside = free & (side == 0)
    outer: Any = None if scores is None else scores @ scores.T
    inverse, flat = _invert(outer if hessian is None else hessian, inside)
    if hessian is not None and outer is not None:
        inverse = inverse @ outer @ inverse
    # The likelihood may level off so soon that a search towards a bound stops just short of it.
    if is_traced(flat) or flat.any():
        side = xp.where(flat, space.side(x, NEAR_BOUND), side)
    # Each parameter takes the side of its first coordinate at a bound.
    sides = layout.owners * side
    first = xp.take_along_axis(sides, xp.abs(sides).argmax(1)[:, None], 1)[:, 0]
    at_bound = dict(zip(layout.slices, first, strict=True))
    unidentified = dict(
        zip(layout.slices, (layout.owners & flat & (side == 0)).any(1), strict=True)
    )
    # A value has no error if it leans on a flat coordinate, or on nothing but bounds.
    leans = xp.abs(inner) > 0
    lost = (leans & flat).any(1) | (leans.any(1) & ~(leans & inside).any(1))
    covariance = xp.where(lost | lost[:, None], np.nan, jacobian @ inverse @ jacobian.T)
    std_errors = layout.unflatten(xp.sqrt(xp.diag(covariance)))
    return Uncertainty(std_errors, covariance, at_bound, unidentified)


def _invert(
    information: Float[Array, "p p"], inside: Bool[Array, " p"]
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """The inverse over the directions that curve, and the coordinates with a part in the others."""
    xp = array_module(information, inside)
    values, vectors = eigen(information, inside)
    firm = values > FLAT
    inverse = (vectors * xp.where(firm, 1 / values, 0)) @ vectors.T
    share = vectors**2 @ ~firm  # over FLAT, it is the least variance that was left out
    flat = inside & (share > xp.minimum(0.01, FLAT * xp.diag(inverse)))
    return xp.where(inside & inside[:, None], inverse, 0), flat
