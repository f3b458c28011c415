"""The verbs of the pure layer: each checks its arguments, and hands them to the layers below."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.control import is_traced
from jaxsv.backend.parallel import full_products
from jaxsv.core.errors import MOST_RETURNS, InputError, check_count, check_size, public
from jaxsv.core.spec import Count
from jaxsv.engines import simulation
from jaxsv.engines.base import Search
from jaxsv.engines.panel import simulation as panel_simulation
from jaxsv.engines.registry import choose_engine
from jaxsv.engines.results import Filtered, Likelihood, Smoothed
from jaxsv.estimators import surface, two_step
from jaxsv.estimators.estimate import Estimate
from jaxsv.estimators.likelihood import maximise
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.registry import check_verb, choose_method
from jaxsv.estimators.uncertainty import covariance_kind
from jaxsv.functional.arguments import (
    Regressors,
    Returns,
    Values,
    check_paths,
    check_ties,
    data_of,
    posterior_of,
    problem_of,
    values_of,
)
from jaxsv.functional.interop import LogPosterior, TunedKernel, tuned_kernel
from jaxsv.functional.panel_arguments import check_no_regressors, model_and_data, sized_by
from jaxsv.mcmc.priors import Priors
from jaxsv.mcmc.registry import choose_sampler
from jaxsv.models.markov import Model, parameters_of
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key, key_of


@public
def loglik(
    model: Model,
    params: Values,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Float[Array, ""]:
    """The log-density of the returns, with all constants. NaN on failure."""
    model, data = model_and_data(model, y, x_mean, x_vol)
    return likelihood(model, params, data, method=method, key=key, **options).value


@public
def likelihood(
    model: Model,
    params: Values,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Likelihood:
    """`loglik`, with the engine's estimate of its numerical error, and any importance weights."""
    model, data = model_and_data(model, y, x_mean, x_vol)
    engine, problem = problem_of(model, params, data, method, key, options)
    return engine.likelihood(*problem)


@public
def filter(
    model: Model,
    params: Values,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Filtered:
    """The predicted and filtered volatility with bands, and each day's log-likelihood."""
    model, data = model_and_data(model, y, x_mean, x_vol)
    engine, problem = problem_of(model, params, data, method, key, options)
    return engine.filtered(*problem, level)


@public
def smooth(
    model: Model,
    params: Values,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Smoothed:
    """The volatility given all the returns, with bands."""
    model, data = model_and_data(model, y, x_mean, x_vol)
    engine, problem = problem_of(model, params, data, method, key, options)
    return engine.smoothed(*problem, level)


@public
@full_products
def simulate(
    model: Model,
    params: Values,
    n: int,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    key: Key = 0,
) -> Any:
    """Draw `n` days of returns and volatility: a `Path`, or for several series a `PanelPath`."""
    check_count("n", n, 1, MOST_RETURNS)
    dtype = jnp.result_type(float, *jax.tree.leaves(dict(params)))
    if isinstance(model, PanelModel):
        check_no_regressors(model, x_mean, x_vol)
        model = sized_by(model, params)
        check_size("days", n, model.series**2, "simulate fewer")
        values = values_of(model, model.parameters, params, dtype)
        return panel_simulation.simulate(model, values, Count(value=int(n)), key_of(key))
    frame = data_of(model, np.zeros(n, dtype), x_mean, x_vol)
    values = values_of(model, parameters_of(model, frame), params, dtype)
    return simulation.simulate(model, values, frame, key_of(key))


@public
@full_products
def fit(
    model: Model,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    method: str = "auto",
    key: Key = 0,
    fixed: Values | None = None,
    start: Values | Sequence[Values] | None = None,
    covariance: str | None = None,
    **options: Any,
) -> Estimate:
    """Maximise the likelihood, or match moments. See `jaxsv.fit` for the arguments."""
    model, data = model_and_data(model, y, x_mean, x_vol)
    engine = choose_method(model, method, options)
    check_paths(engine, data)
    covariance = covariance_kind(engine, model, covariance)
    several: Any = start if isinstance(start, list | tuple) else [start]
    held, *given = (
        values_of(model, engine.domains(model, data), some or {}, data.y.dtype, complete=False)
        for some in (fixed, *several)
    )
    first = [one for one in given if one]
    if both := [name for name in held if any(name in one for one in first)]:
        raise InputError(f"parameter {both[0]!r} is both fixed and given a start")
    check_ties(parameters_of(model, data), held)
    if isinstance(engine, Matching):
        return engine.estimate(model, data, key_of(key), held, first)
    run = maximise if engine.search.smooth else surface.maximise
    return (two_step.maximise if engine.search is Search.TWO_STEP else run)(
        engine, model, data, key_of(key), held, first, covariance
    )


@public
def log_posterior(
    model: Model,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    priors: Priors = None,
    fixed: Values | None = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> LogPosterior:
    """The density of the parameters on unconstrained coordinates, for a sampler of your own.

    `method` computes the likelihood, as in `loglik`. `priors` is as in `jaxsv.sample`.
    """
    model, data = model_and_data(model, y, x_mean, x_vol)
    engine = choose_engine(model, method, options)
    if engine.is_quasi(model) or engine.domains(model, data) != parameters_of(model, data):
        raise InputError(f"method {method!r} is not the model's likelihood, so it has no posterior")
    return LogPosterior(engine, posterior_of(model, data, priors, fixed), key_of(key))


@public
def warm_up(
    model: Model,
    y: Returns,
    *,
    x_mean: Regressors = None,
    x_vol: Regressors = None,
    priors: Priors = None,
    fixed: Values | None = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> TunedKernel:
    """Tune a sampler, and return its kernel in blackjax's form. See `jaxsv.sample`."""
    check_verb("sample", method)
    target, key = posterior_of(*model_and_data(model, y, x_mean, x_vol), priors, fixed), key_of(key)
    if is_traced((target, key)):
        raise InputError("warm_up cannot be transformed; call it outside, and transform its kernel")
    kernel = tuned_kernel(choose_sampler(target, method, options), target, key)
    return dataclasses.replace(
        kernel, init=full_products(kernel.init), step=full_products(kernel.step)
    )
