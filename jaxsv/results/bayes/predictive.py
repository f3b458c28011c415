"""Series simulated at parameters that are drawn from the prior or from a posterior."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError, check_count, check_size, public
from jaxsv.core.types import Params
from jaxsv.engines.simulation import Path, simulate
from jaxsv.functional.arguments import Values
from jaxsv.inputs.sample import sample_of
from jaxsv.inputs.series import counted
from jaxsv.mcmc.priors import Priors
from jaxsv.mcmc.target import Target
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, parameters_of
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key, key_of
from jaxsv.results.bayes.problem import checked_target
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings
from jaxsv.runtime.streams import Stream, subkey

BATCH, PRIOR_BATCH = (
    20,
    1000,
)  # every program makes this many, so that another count compiles nothing
MOST = 10**7


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """Draws of the parameters, and a new series simulated at each.

    Attributes:
        params: arrays by name, whose first axis counts the draws.
        returns, volatility, regime: a row for each day and a column for each draw. `regime` is None
            for a model without regimes.
    """

    params: dict[str, np.ndarray]
    returns: pd.DataFrame
    volatility: pd.DataFrame
    regime: pd.DataFrame | None = None

    def __repr__(self) -> str:
        days, draws = self.returns.shape
        return f"<Predictive: {draws:,} series of {counted(days, 'day')}>"


@public
def prior_predictive(
    model: Model,
    y: Any,
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    draws: int = 200,
    key: Key = 0,
    priors: Priors = None,
    fixed: Values | None = None,
) -> Predictive:
    """Draw parameters from the priors that `sample` would use, and a series at each.

    The returns `y` give only the days, and the scale of the default priors. That of `mu` is so wide
    that the series differ by many orders of magnitude: fix `mu`, or give it a prior.
    """
    check_count("draws", draws, 1, MOST)
    if isinstance(model, PanelModel):
        raise InputError(f"prior_predictive is for one series; use jaxsv.simulate for {model}")
    sample = sample_of(y, x_mean, x_vol)
    check_size("series", draws, len(sample.returns), "lower draws=")
    with api_settings():
        target, key = checked_target(model, sample, priors, fixed), key_of(key)
        params = prior_draws(target, draws, key)
    return replicate(model, target.data, params, key, sample.returns.index)


def prior_draws(target: Target, draws: int, key: PRNGKeyArray) -> dict[str, np.ndarray]:
    """Parameters from the priors, stacked. Call this inside the front door."""
    keys = (subkey(key, Stream.PRIOR, start) for start in range(0, draws, PRIOR_BATCH))
    batches = [_draw_prior(target, one) for one in keys]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *batches)


def replicate(
    model: Model, data: Data, params: dict[str, np.ndarray], key: Key, index: pd.Index
) -> Predictive:
    """A series at each set of parameters, on every day of `index`."""
    count, batches = len(next(iter(params.values()))), []
    with api_settings():
        key = key_of(key)
        for start in range(0, count, BATCH):
            rows = np.arange(start, start + BATCH) % count
            batch = {name: values[rows] for name, values in params.items()}
            batches.append(_simulate(model, data, batch, subkey(key, Stream.SERIES, start)))
        path = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
    tables = {
        name: pd.DataFrame(rows[:, : len(index)].T, index).rename_axis(columns="draw")
        for name, rows in path._asdict().items()
        if rows is not None
    }
    if failed := int((~np.isfinite(tables["returns"].to_numpy())).any(0).sum()):
        message = f"{failed:,} of {count:,} series are not finite, at extreme parameters"
        warn(f"{message}; narrow the priors")
    names = parameters_of(model, data)
    return Predictive({name: params[name] for name in names}, **tables)


@program
def _draw_prior(target: Target, key: PRNGKeyArray) -> Params:
    keys = jax.random.split(key, PRIOR_BATCH)
    return jax.lax.map(lambda key: target.params(target.draw_prior(key)), keys)


@program
def _simulate(model: Model, data: Data, params: Any, key: PRNGKeyArray) -> Path:
    rows = params, jax.random.split(key, BATCH)
    return jax.lax.map(lambda row: simulate(model, row[0], data, row[1]), rows)
