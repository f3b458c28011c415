"""The pure layer: arrays and pytrees in and out.

These functions follow the precision of their inputs, never print or warn, and work under `jit`,
`vmap` and `shard_map` (with `check_vma=False`); `loglik` and `simulate` also under `grad`. Only
what is known at trace time raises: an unknown name or a wrong shape. Any other failure is NaN, or
a `Status`.

`y` is a vector of returns, NaN where missing. `method` names an engine, and `**options` are that
engine's. `key` is an integer or a JAX key.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsv.engines import driver, simulation
from jaxsv.engines.base import Band, Engine, Filtered, Likelihood, Smoothed
from jaxsv.engines.registry import choose_engine
from jaxsv.engines.simulation import Path
from jaxsv.estimators.likelihood import Estimate, Status, maximise
from jaxsv.estimators.uncertainty import KINDS
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.numerics.control import is_traced
from jaxsv.numerics.errors import InputError, check_choice, check_count
from jaxsv.numerics.laws import Params
from jaxsv.numerics.programs import program

__all__ = [
    "Band",
    "Estimate",
    "Filtered",
    "Likelihood",
    "Path",
    "Smoothed",
    "Status",
    "filter",
    "fit",
    "likelihood",
    "loglik",
    "simulate",
    "smooth",
]

Key = int | PRNGKeyArray
Values = Mapping[str, Any]
Returns = Float[ArrayLike, " T"] | Data


def loglik(
    model: Model, params: Values, y: Returns, *, method: str = "auto", key: Key = 0, **options: Any
) -> Float[Array, ""]:
    """The log-density of the returns, with all constants. NaN on failure."""
    return likelihood(model, params, y, method=method, key=key, **options).value


def likelihood(
    model: Model, params: Values, y: Returns, *, method: str = "auto", key: Key = 0, **options: Any
) -> Likelihood:
    """`loglik`, with the engine's estimate of its numerical error."""
    return driver.likelihood(*_problem(model, params, y, method, key, options))


def filter(
    model: Model,
    params: Values,
    y: Returns,
    *,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Filtered:
    """The predicted and filtered volatility with bands, and each day's log-likelihood."""
    return driver.filtered(*_problem(model, params, y, method, key, options), level)


def smooth(
    model: Model,
    params: Values,
    y: Returns,
    *,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Smoothed:
    """The volatility given all the returns, with bands."""
    return driver.smoothed(*_problem(model, params, y, method, key, options), level)


def simulate(model: Model, params: Values, n: int, *, key: Key = 0) -> Path:
    """Draw `n` days of returns and volatility."""
    check_count("n", n, 1, 10**9)
    dtype = jnp.result_type(float, *jax.tree.leaves(dict(params)))
    return simulation.simulate(model, _params(model, params, dtype), int(n), _key(key))


def fit(
    model: Model,
    y: Returns,
    *,
    method: str = "auto",
    key: Key = 0,
    fixed: Values | None = None,
    start: Values | None = None,
    covariance: str = "hessian",
    **options: Any,
) -> Estimate:
    """Maximise the likelihood. See `jaxsv.fit` for the arguments."""
    engine, data = choose_engine(model, method, options), _data(y)
    check_choice("covariance", covariance, KINDS)
    held, first = (
        _params(model, some or {}, data.y.dtype, complete=False) for some in (fixed, start)
    )
    if both := [name for name in held if name in first]:
        raise InputError(f"parameter {both[0]!r} is both fixed and given a start")
    return maximise(engine, model, data, _key(key), held, first, covariance)


def _problem(
    model: Model, params: Values, y: Returns, method: str, key: Key, options: dict[str, Any]
) -> tuple[Engine, Model, Params, Data, PRNGKeyArray]:
    engine, data = choose_engine(model, method, options), _data(y)
    return engine, model, _params(model, params, data.y.dtype), data, _key(key)


def _array(value: Any, dtype: Any) -> Array:
    """Convert on the host where possible: an eager JAX operation compiles a program of its own."""
    return (
        jnp.asarray(value, dtype) if is_traced(value) else jax.device_put(np.asarray(value, dtype))
    )


def _data(y: Returns) -> Data:
    if isinstance(y, Data):
        return y
    given = y if is_traced(y) else np.asarray(y)
    returns = _array(given, jnp.result_type(float, *jax.tree.leaves(given)))
    if returns.ndim != 1 or not len(returns):
        raise InputError(f"y must be a vector of at least one return, not of shape {returns.shape}")
    return Data(returns, _array(len(returns), np.int32))


def _params(model: Model, values: Values, dtype: Any, complete: bool = True) -> Params:
    domains = model.parameters
    for name in values:
        check_choice("parameter", name, domains)
    if complete and (absent := [name for name in domains if name not in values]):
        raise InputError(
            f"no value for {', '.join(map(repr, absent))}; {model} needs {list(domains)}"
        )
    params = {name: _array(value, dtype) for name, value in values.items()}
    for name, value in params.items():
        if value.shape != (shape := domains[name].shape):
            want = f"have shape {shape}" if shape else "be a single number"
            raise InputError(f"parameter {name!r} must {want}, not of shape {value.shape}")
    return params


@program
def _seeded(seed: Any) -> PRNGKeyArray:
    return jax.random.key(seed)


def _key(key: Key) -> PRNGKeyArray:
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    elif isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**63:
        return _seeded(np.int64(key))
    raise InputError(f"key must be a non-negative integer or one JAX key, not {key!r:.60}")
