"""A user's state-space model, and its checked form as the recursions take it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsv.backend.control import is_traced
from jaxsv.core.errors import InputError
from jaxsv.engines.kalman.passes import Observations, States, System
from jaxsv.numerics.small import diagonal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class StateSpace:
    """A linear Gaussian model of p observations a day, with a state of m numbers. It is a pytree.

        y[t]   = observation_intercept + loading @ a[t] + regressors[t] @ beta + eps[t]
        a[t+1] = state_intercept + transition @ a[t] + eta[t]

    An array has the shape below, or a leading axis more with a row for each of the T days. If `y`
    is a vector, leave out every axis p. A number stands for an array of one element, and None for
    zeros. Covariances may be singular.

    Args:
        transition: (m, m).
        state_covariance: (m, m), of eta[t].
        loading: (p, m).
        observation_covariance: (p, p), of eps[t].
        cross_covariance: (m, p), of eta[t] with eps[t].
        state_intercept: (m,).
        observation_intercept: (p,).
        regressors: always (T, p, k). Their coefficients beta are constant, diffuse states.
        first_mean: (m,), of a[0].
        first_covariance: (m, m), of a[0]. It is required unless every state is diffuse.
        diffuse: the positions of the states whose start is unknown, or True for all. It is static.
    """

    transition: Any
    state_covariance: Any
    loading: Any
    observation_covariance: Any
    cross_covariance: Any = None
    state_intercept: Any = None
    observation_intercept: Any = None
    regressors: Any = None
    first_mean: Any = None
    first_covariance: Any = None
    diffuse: bool | tuple[int, ...] = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.diffuse, list | range):  # a static field must be hashable
            object.__setattr__(self, "diffuse", tuple(self.diffuse))


def checked(model: StateSpace, y: Float[ArrayLike, "T *p"]) -> tuple[StateSpace, Array]:
    """The model and the data in the data's precision, with every axis p and no None.

    The arrays that may vary have a leading axis, of length 1 if they do not.
    """
    if not isinstance(model, StateSpace):
        raise InputError(f"model must be a StateSpace, not {model!r:.60}")
    data = _numbers("y", y)
    if data.ndim not in (1, 2) or not data.size:
        raise InputError(f"y must have the shape (T,) or (T, p) and not be empty, not {data.shape}")
    dtype, days, p = jnp.result_type(float, data), len(data), data.shape[1:]
    m = (_numbers("transition", model.transition).shape or (1,))[-1:]
    if m == (0,):
        raise InputError("transition is empty: the state needs at least one element")
    diffuse = _positions(model.diffuse, m[0])
    if model.first_covariance is None and len(diffuse) < m[0]:
        raise InputError("give first_covariance, or make every state diffuse with diffuse=True")

    def field(name: str, *axes: tuple[int, ...], varies: bool = True) -> Any:
        value, shape = getattr(model, name), sum(axes, ())
        array = np.zeros(shape) if value is None else _numbers(name, value)
        allowed = [shape, (days, *shape)] if varies else [shape]
        if array.shape not in allowed and (array.shape or math.prod(shape) > 1):
            raise InputError(
                f"{name} must have the shape {' or '.join(map(str, allowed))}, not {array.shape}:"
                f" y has the shape {data.shape}, and transition gives {m[0]} state(s)"
            )
        return array.astype(dtype).reshape([-1] * varies + [math.prod(axis) for axis in axes])

    x = model.regressors
    x = np.zeros((*data.shape, 0)) if x is None else _numbers("regressors", x)
    if x.shape[:-1] != data.shape:
        raise InputError(
            f"regressors must have the shape of y, {data.shape}, and a last axis with a column for"
            f" each coefficient, not the shape {x.shape}"
        )
    return StateSpace(
        transition=field("transition", m, m),
        state_covariance=field("state_covariance", m, m),
        loading=field("loading", p, m),
        observation_covariance=field("observation_covariance", p, p),
        cross_covariance=field("cross_covariance", m, p),
        state_intercept=field("state_intercept", m),
        observation_intercept=field("observation_intercept", p),
        regressors=x.astype(dtype).reshape(days, math.prod(p), x.shape[-1]),
        first_mean=field("first_mean", m, varies=False),
        first_covariance=field("first_covariance", m, m, varies=False),
        diffuse=diffuse,
    ), data.astype(dtype).reshape(days, -1)


def _numbers(name: str, value: Any) -> Any:
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array whose rows have equal lengths") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {value!r:.60}")
    return array


def _positions(diffuse: Any, m: int) -> tuple[int, ...]:
    if isinstance(diffuse, bool):
        return tuple(range(m * diffuse))
    if isinstance(diffuse, tuple) and all(
        isinstance(i, int | np.integer) and not isinstance(i, bool) and 0 <= i < m for i in diffuse
    ):
        return tuple(sorted(set(map(int, diffuse))))
    raise InputError(
        f"diffuse must be True, False or a tuple of positions from 0 to {m - 1}, not {diffuse!r}"
    )


class Problem(NamedTuple):
    """Columns for the passes: the data, then the effect of each diffuse state and coefficient."""

    system: System
    seen: Bool[Array, "T p"]
    first: Float[Array, "m c"]
    drift: States
    y: Observations
    first_root: Float[Array, "m m"]
    noise_root: Float[Array, "#T m+p m+p"]  # of (eta, eps)


def problem_of(model: StateSpace, y: Float[Array, "T p"]) -> Problem:
    """The columns of a `checked` model. They are NaN if a covariance is not one."""
    seen, places = ~jnp.isnan(y), np.array(model.diffuse, int)
    noises = model.state_covariance, model.observation_covariance, model.cross_covariance
    matrices = model.transition, noises[0], model.loading, *noises[1:]
    T, Q, Z, H, G = (jnp.broadcast_to(x, (len(y), *x.shape[1:])) for x in matrices)
    system = System(T, Q, Z, H, G, model.first_covariance).masked(seen)
    system = system._replace(first=_first_covariance(system, places))
    Q, H, G = noises if max(map(len, noises)) == 1 else (Q, system.H, system.G)
    noise_root, proper = jax.vmap(_root)(jnp.block([[Q, G], [G.mT, H]]))
    first_root, first_proper = _root(system.first)
    poison = jnp.where(proper.all() & first_proper, 1, jnp.nan).astype(y.dtype)

    m, q, k = len(system.first), len(places), model.regressors.shape[2]
    first = jnp.column_stack([model.first_mean, jnp.eye(m, dtype=y.dtype)[:, places]])
    drift = jnp.broadcast_to(model.state_intercept, (len(y), m))[..., None]
    net = jnp.pad((y - model.observation_intercept)[..., None], ((0, 0), (0, 0), (0, q)))
    return Problem(
        system._replace(first=system.first * poison),
        seen,
        jnp.pad(first * poison, ((0, 0), (0, k))),
        jnp.pad(drift, ((0, 0), (0, 0), (0, q + k))),
        jnp.where(seen[..., None], jnp.concatenate([net, -model.regressors], axis=2), 0),
        first_root,
        noise_root,
    )


def _first_covariance(system: System, places: np.ndarray) -> Float[Array, "m m"]:
    """A diffuse state's finite variance changes no result, so give it one like that of a shock.

    The first innovations then have a variance even where the observations have no noise.
    """
    if not len(places):
        return system.first
    shocks = diagonal(system.Q).max(0)
    least = jnp.min(jnp.where(shocks > 0, shocks, jnp.max(shocks)))
    size = jnp.where(shocks > 0, shocks, least / jnp.maximum(1, (system.Z**2).max((0, 1))))
    diffuse = np.isin(np.arange(len(shocks)), places)
    added = jnp.diag(size * diffuse)
    return jnp.where(diffuse | diffuse[:, None], added, system.first)


def _root(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """A Cholesky factor that skips zero pivots, and whether the matrix is a covariance."""
    n, variances = len(matrix), jnp.abs(jnp.diag(matrix))
    rounding = 8 * n * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        live = rest[j, j] > rounding * variances[j]
        column = rest[j] * (live & (jnp.arange(n) >= j)) / jnp.sqrt(jnp.where(live, rest[j, j], 1))
        return rest - column[:, None] * column, column

    rest, columns = jax.lax.scan(eliminate, matrix, jnp.arange(n))
    deviations = jnp.sqrt(jax.lax.stop_gradient(variances))
    return columns.T, (jnp.abs(rest) <= 2 * rounding**0.5 * deviations * deviations[:, None]).all()
