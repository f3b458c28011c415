"""The verbs that work at given parameters."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.api.panel_simulation import simulate_panel
from jaxsv.core.errors import (
    MOST_RETURNS,
    NumericalError,
    check_count,
    public,
)
from jaxsv.functional.arguments import Values, data_of
from jaxsv.functional.panel_arguments import check_no_regressors
from jaxsv.inputs.panel import model_and_sample
from jaxsv.inputs.sample import Sample, regressors_of, sample_of
from jaxsv.inputs.series import params_of
from jaxsv.models.markov import Model, check_model, parameters_of
from jaxsv.models.panel import PanelModel
from jaxsv.numerics.keys import Key
from jaxsv.results.problems import explain_failure, noise_warnings
from jaxsv.results.states import check_regimes, run_engine, states
from jaxsv.results.weights import Weights, weights_of
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, and how far to trust it.

    Attributes:
        error: the grid's estimated error, a Monte Carlo standard error, or 0 for a deterministic
            approximation, whose bias is unknown.
        method: the engine that computed it, and `description` what it is.
        quasi: whether it is a quasi-likelihood, which must not be compared with others.
        weights: the diagnostics of an importance sampler, or None.
    """

    value: float
    error: float
    method: str
    description: str
    quasi: bool
    weights: Weights | None


@public
def loglik(
    model: Model,
    params: Values,
    y: Any,
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> float:
    """The log-density of the returns `y` at `params`, with all constants.

    The other arguments are as in `fit`. A missing return (NaN) adds nothing.

    Raises:
        InputError: the returns, a parameter or an option cannot be used.
        NumericalError: the engine could not reach its accuracy.
    """
    return _likelihood(
        params, *model_and_sample(model, y, x_mean, x_vol), method, key, options
    ).value


@public
def likelihood(
    model: Model,
    params: Values,
    y: Any,
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> Likelihood:
    """`loglik`, with its numerical error and the diagnostics of any importance weights."""
    return _likelihood(params, *model_and_sample(model, y, x_mean, x_vol), method, key, options)


def _likelihood(
    params: Values, model: Model, sample: Sample, method: str, key: Key, options: dict[str, Any]
) -> Likelihood:
    engine, result = run_engine(
        functional.likelihood, model, params, sample, method, options, key=key
    )
    value, error = float(result.value), float(result.error)
    if not np.isfinite(value):
        raise NumericalError(explain_failure(engine, model, "likelihood", error))
    weights = weights_of(result.log_weights)
    for message in noise_warnings(engine, error, weights):
        warn(message)
    labels = engine.name, engine.describe(model), engine.is_quasi(model)
    return Likelihood(value, error, *labels, weights)


@public
def volatility(
    model: Model,
    params: Values,
    y: Any,
    kind: str = "smoothed",
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    level: float = 0.95,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> pd.DataFrame:
    """The volatility exp(h / 2) on each day, in the units of `y`.

    Args:
        kind: "predicted" uses the returns before each day, "filtered" that day's too, and
            "smoothed" all of them.
        level: the probability between the columns `lower` and `upper`, with equal tails.

    Returns:
        The columns `mean`, `lower` and `upper`, on the index of `y`. `attrs["method"]` says how
        they were computed, and whether that is an approximation.
    """
    model, sample = model_and_sample(model, y, x_mean, x_vol)
    return states("volatility", kind, model, params, sample, method, options, key=key, level=level)


@public
def regime_probabilities(
    model: Model,
    params: Values,
    y: Any,
    kind: str = "smoothed",
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    method: str = "auto",
    key: Key = 0,
    **options: Any,
) -> pd.DataFrame:
    """The probability of each regime on each day: a column for each, from 0, the calmest.

    The arguments are as in `volatility`.
    """
    check_regimes(model)
    problem = model, params, sample_of(y, x_mean, x_vol), method, options
    return states("regimes", kind, *problem, key=key)


@dataclass(frozen=True)
class Simulation:
    """Simulated returns, the volatility exp(h / 2) behind each, and the regime if there is one."""

    returns: pd.Series
    volatility: pd.Series
    regime: pd.Series | None = None


@public
@api_settings()
def simulate(
    model: Model, params: Values, n: int, *, x_mean: Any = None, x_vol: Any = None, key: Key = 0
) -> Any:
    """Draw `n` days from the model. The same key gives the same days.

    Returns:
        A `Simulation`, on the index of the regressors if those have one. For several series it is a
        `PanelSimulation`.
    """
    check_model(model)
    check_count("n", n, 1, MOST_RETURNS)
    if isinstance(model, PanelModel):
        check_no_regressors(model, x_mean, x_vol)
        return simulate_panel(model, params, n, key)
    labelled = [x for x in (x_mean, x_vol) if isinstance(x, pd.Series | pd.DataFrame)]
    index = next((x.index for x in labelled if len(x) == n), pd.RangeIndex(n))
    given = {"x_mean": x_mean, "x_vol": x_vol}
    tables: Any = {
        name: regressors_of(name, x, index, len(labelled) > 1) for name, x in given.items()
    }
    domains = parameters_of(model, data_of(model, np.zeros(n), *tables.values()))
    path = functional.simulate(model, params_of(domains, params), n, key=key, **tables)
    parts = {
        name: rows for name, rows in jax.device_get(path)._asdict().items() if rows is not None
    }
    if (bad := np.flatnonzero(~np.isfinite(parts["returns"]))).size:
        raise NumericalError(
            f"the simulated return at row {bad[0]} overflowed; check the parameters"
        )
    return Simulation(**{name: pd.Series(rows, index, name=name) for name, rows in parts.items()})
