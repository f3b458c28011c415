"""Functions of the parameters: the usual ones for each model, or the user's own.

A fit gives their standard errors by the delta method. A posterior gives their medians and
quantiles, because a half-life or an unconditional volatility may have no posterior mean.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsv.analysis.moments import LONGEST_MEMORY, half_life
from jaxsv.backend.programs import program
from jaxsv.core.errors import InputError
from jaxsv.core.spec import Count
from jaxsv.core.types import Params, Scalar
from jaxsv.estimators.profile import Range
from jaxsv.inputs.sample import element_name
from jaxsv.models.markov import Model
from jaxsv.models.panel.base import PanelModel
from jaxsv.models.theory import Derived
from jaxsv.results.inference import wald
from jaxsv.results.inference.elements import check_converged, elements_of
from jaxsv.results.inference.wald import OfParams
from jaxsv.results.result import Result
from jaxsv.results.summary import Summary
from jaxsv.runtime.settings import api_settings

if TYPE_CHECKING:
    from jaxsv.results.bayes.posterior import Posterior
    from jaxsv.results.fit import Fit

SHORT_MEMORY = 1024  # lags that are tried first, since they nearly always contain the half-life
DRAWS = 4000  # of a posterior, at most
POSITIVE = Range(0.0)


class Quantity(NamedTuple):
    """A function of the parameters, the names of the numbers that it gives, and their range."""

    names: list[str]
    function: OfParams
    range: Range = POSITIVE


@api_settings()
def of_fit(fit: "Fit", functions: Mapping[str, OfParams] | None, level: float) -> Summary:
    """See `Fit.derived`."""
    check_converged(fit, "derived quantities")
    quantities, elements = _quantities(fit, functions, fit.params), elements_of(fit)
    values, jacobian = wald.linearised(fit, elements, functools.partial(_values, quantities))
    errors = np.where(np.isfinite(values), wald.standard_errors(fit, elements, jacobian), np.nan)
    spans = [one.range for one in quantities for _ in one.names]
    rows = [
        (value, error, *wald.interval(value, error, span, level))
        for value, error, span in zip(values, errors, spans, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["estimate", "std. error", "lower", "upper"])
    how = f"{100 * level:g}%, by the delta method (an approximation)"
    return _summary(fit, quantities, table, how, functions is None)


@api_settings()
def of_posterior(
    posterior: "Posterior", functions: Mapping[str, OfParams] | None, level: float
) -> Summary:
    """See `Posterior.derived`."""
    source = posterior._source(None, DRAWS, 0)
    draws = [{name: x[i] for name, x in source.sets.items()} for i in range(source.size)]
    quantities = _quantities(posterior, functions, draws[0])
    values = [_values(quantities, params) for params in draws]
    # These quantiles are draws themselves, so an infinite draw needs no arithmetic.
    shares = 0.5, (1 - level) / 2, (1 + level) / 2
    quantiles = np.quantile(values, shares, axis=0, method="inverted_cdf")
    table = pd.DataFrame(quantiles.T, columns=["median", "lower", "upper"])
    how = f"{100 * level:g}%, equal-tailed, {source.description}"
    return _summary(posterior, quantities, table, how, functions is None)


def _summary(
    result: Result, quantities: list[Quantity], table: pd.DataFrame, how: str, usual: bool
) -> Summary:
    facts = result._facts | {"Intervals": how}
    if usual and result.x_vol is not None:
        facts["Regressors"] = "those of the log-variance are held at zero"
    names = [name for one in quantities for name in one.names]
    return Summary(facts, table.set_axis(names), ())


def _values(quantities: list[Quantity], params: dict[str, Any]) -> Float[np.ndarray, " k"]:
    return np.concatenate([np.ravel(np.asarray(one.function(params), float)) for one in quantities])


def _quantities(
    result: Result, functions: Mapping[str, OfParams] | None, params: dict[str, Any]
) -> list[Quantity]:
    """The user's `functions`, or else the usual quantities. `params` are any valid values."""
    example = "such as {'variance of h': lambda p: p['sigma'] ** 2 / (1 - p['phi'] ** 2)}"
    if functions is None:
        if not (usual := _usual(result, params)):
            raise InputError(f"{result.model} has no usual quantities; pass functions, {example}")
        return usual
    given = list(functions.values()) if isinstance(functions, Mapping) else []
    if not (given and all(map(callable, given))):
        raise InputError(f"functions must be a dict {example}, not {functions!r:.60}")
    quantities = []
    for name, function in functions.items():
        names = [element_name(str(name), at) for at in np.ndindex(np.shape(function(params)))]
        quantities.append(Quantity(names, function, Range()))
    return quantities


def _usual(result: Result, params: dict[str, Any]) -> list[Quantity]:
    """The quantities that the model has in closed form."""
    model = result.model
    own = [_labelled(result, one) for one in model.derived_quantities]
    if "mu" in params:
        level = Derived("exp(mu / 2)", lambda p: np.exp(p["mu"] / 2), like="mu")
        own.insert(0, _labelled(result, level))
    if model.regime_count > 1:
        names = [f"expected_duration[{k}]" for k in range(model.regime_count)]
        own.append(Quantity(names, functools.partial(_durations, model), Range(1.0)))
    if not isinstance(model, PanelModel):
        return own + _of_series(model, lambda p: [p], [()], params)
    if model.marginal_model is None:
        return own
    series = [(name,) for name in result.returns.columns]
    return _of_series(model.marginal_model, model.marginal_params, series, params) + own


def _labelled(result: Result, derived: Derived) -> Quantity:
    """Give each element of a model's own quantity the label of its parameter's element."""
    name, function, like, bounds = derived
    names = [name]
    if like is not None:
        labels = result._sample.element_names({like: result.model.parameters[like]}, result.model)
        names = [name + label.removeprefix(like) for label in labels]
    return Quantity(names, lambda p: function(jax.tree.map(np.asarray, p)), Range(*bounds))


def _durations(model: Model, params: dict[str, Any]) -> Float[np.ndarray, " K"]:
    with np.errstate(divide="ignore"):
        return 1 / (1 - np.diag(model.transition(params)))


def _of_series(
    model: Model,
    split: Callable[[dict[str, Any]], list[dict[str, Any]]],
    labels: list[tuple[Any, ...]],
    params: dict[str, Any],
) -> list[Quantity]:
    """What a model of one series has in closed form, for each set of parameters from `split`."""
    cache: dict[bytes, dict[str, float]] = {}

    def computed(one: dict[str, Any]) -> dict[str, float]:
        own: Any = {name: np.asarray(one[name], float) for name in model.parameters}
        if (key := b"".join(x.tobytes() for x in own.values())) not in cache:
            cache[key] = _closed_forms(model, own)
        return cache[key]

    def quantity(name: str) -> Quantity:
        names = [element_name(name, label) for label in labels]
        span = Range() if name == "persistence" else POSITIVE
        return Quantity(names, lambda p: [computed(one)[name] for one in split(p)], span)

    return [quantity(name) for name in computed(split(params)[0])]


def _closed_forms(model: Model, params: Params) -> dict[str, float]:
    """The persistence, the half-life and the unconditional volatility, if the model gives them."""
    persistence, memory, variance, exists = jax.device_get(
        _theory(model, params, Count(value=SHORT_MEMORY))
    )
    found = {}
    if memory is not None:  # without it, a subclass has dynamics that the closed forms do not know
        if persistence is not None:
            found["persistence"] = float(persistence)
        with np.errstate(all="ignore"):  # an explosive model overflows
            if math.isnan(days := half_life(memory)) and not abs(memory[-1]) >= abs(memory[0]):
                longer = _theory(model, params, Count(value=LONGEST_MEMORY))[1]
                days = half_life(np.asarray(longer))
        found["half_life"] = math.inf if math.isnan(days) else days
    if variance is not None:
        found["unconditional_volatility"] = math.inf if exists == 0 else float(variance) ** 0.5
    return found


@program
def _theory(
    model: Model, params: Params, lags: Count
) -> tuple[Scalar | None, Float[Array, " lags+1"] | None, Scalar | None, Scalar]:
    limit = model.limits.get("stationary")
    return (
        limit(params) if limit else None,
        model.shock_memory(params, lags.value),
        model.stationary_moments(params, 1).mean,
        model.has_volatility_moment(params, jax.numpy.asarray(2.0)),
    )
