"""The fields of a fit and of a posterior in a file. Their names there are the format's own."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError, public
from jaxsv.inputs.panel import PanelSample, model_and_sample
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import label
from jaxsv.inputs.times import first_out_of_order
from jaxsv.mcmc.priors import Priors, layers_of
from jaxsv.models.markov import Model, check_model
from jaxsv.models.panel import PanelModel
from jaxsv.results.bayes.posterior import Chains, Posterior
from jaxsv.results.bayes.problem import checked_target
from jaxsv.results.bayes.states import Drawn, LatentStates
from jaxsv.results.bayes.tally import Tally
from jaxsv.results.fit import Fit, JTest
from jaxsv.results.panel.fit import PanelFit
from jaxsv.results.panel.paths import Kept
from jaxsv.results.panel.posterior import PanelPosterior
from jaxsv.results.result import Result
from jaxsv.results.storage import archive
from jaxsv.results.storage.values import Unstorable, Writer, decoded
from jaxsv.results.summary import lasting
from jaxsv.runtime.progress import is_shown
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings

COMMON = (
    *("returns", "x_mean", "x_vol", "estimated_rows", "converged"),
    *("method", "options", "key", "fixed", "notes"),
)
FIT = (
    *("params", "std_errors", "cov_params", "cov_type", "loglik", "loglik_error"),
    *("quasi", "nparams", "at_bound"),
)
POSTERIOR = "draws", "priors", "limits", "interrupted"


def save(result: Result, path: archive.Path) -> None:
    """See `Result.save`."""
    write, own = Writer(), FIT if isinstance(result, Fit) else POSTERIOR
    fields = {name: getattr(result, name) for name in (*COMMON, *own)}
    fields |= {"model": _or_none(result.model), "model_name": lasting(repr(result.model))}
    if result._last_prices:
        fields["last_prices"] = result._last_prices
    if isinstance(result, Fit):
        fields |= {
            "log_weights": result._log_weights,
            "j_test": result.j_test and vars(result.j_test),
        }
    else:
        assert isinstance(result, Posterior)
        fields |= {
            "states": _states_of(result),
            "chains": result._chains._asdict(),
            "given_priors": _or_none(result._given_priors),
        }
    content = {name: write(value) for name, value in fields.items()}
    kind = "fit" if isinstance(result, Fit) else "posterior"
    archive.write(path, {"kind": kind, "fields": content}, write.arrays)


def _states_of(result: Posterior) -> dict[str, Any]:
    if isinstance(result, PanelPosterior):
        return result._states._asdict()
    tally, paths, good, tried = result._states.drawn
    states = {"paths": paths, "good": good, "tried": tried, "keep": result._states.keep}
    return states | {"summaries": tally.to_arrays() if good else None}


def _or_none(value: Any) -> Any:
    """None for what holds a user's code, which is passed to `load` again."""
    try:
        Writer()(value)
    except Unstorable:
        return None
    return value


@public
def load(
    path: archive.Path, model: Model | None = None, *, priors: Priors = None
) -> Fit | Posterior:
    """Read a fit or a posterior that `save` wrote. No code in the file is run.

    Args:
        model: the model again, if it or its error law is your own.
        priors: the priors again, if any was NumPyro's and you need the marginal likelihood or
            `plot_priors`.

    Raises:
        InputError: the file is damaged, from a newer format, or of another model.
    """
    if model is not None:
        check_model(model)

    def build(document: dict[str, Any], array: Any) -> Fit | Posterior:
        fields = {name: decoded(node, array) for name, node in document["fields"].items()}
        common = {name: fields[name] for name in COMMON} | {"model": _model(fields, model)}
        common["model"], sample = _sample(common["model"], fields)
        common["_last_prices"] = _last_prices(fields)
        if not 0 < fields["estimated_rows"] <= len(sample.returns):
            raise ValueError("the estimation saw rows that are not there")
        kinds: Any = {"fit": _fit, "posterior": _posterior}
        return kinds[document["kind"]](fields, common, sample, priors)

    return archive.read(path, build)


def _model(fields: dict[str, Any], given: Model | None) -> Any:
    stored, name = fields["model"], fields["model_name"]
    if stored is None and given is None:
        raise InputError(f"{name} holds code of your own; pass it again, as load(path, model)")
    if isinstance(given, PanelModel) and isinstance(stored, PanelModel):
        given = given.sized(stored.series)
    if given is not None and not (given == stored if stored else lasting(repr(given)) == name):
        raise InputError(f"it is a result of {name}, not of {given}")
    return stored or given


def _sample(model: Model, fields: dict[str, Any]) -> tuple[Model, Sample]:
    """Check the stored data, and return them with the model sized to match them.

    A file from release 0.1.0 may have text dates that are out of order. It loads with a warning.
    """
    data, index = [fields[name] for name in Sample._fields], fields["returns"].index
    native = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if native or (row := first_out_of_order(index)) is None:
        return model_and_sample(model, *data)
    undated = (x if x is None else x.reset_index(drop=True) for x in data)
    model, sample = model_and_sample(model, *undated)
    warn(
        f"the dates of this result are out of order at row {label(index, row)}, so its numbers are"
        " wrong; sort the returns, oldest first, and estimate again"
    )
    return model, type(sample)(*data)


def _last_prices(fields: dict[str, Any]) -> dict[Hashable, float] | None:
    if (prices := fields.get("last_prices")) is None:
        return None
    checked = {name: float(prices[name]) for name in pd.DataFrame(fields["returns"])}
    if not all(0 < price < np.inf for price in checked.values()):
        raise ValueError("a last price is not above zero")
    return checked


def _check_shapes(model: Model, sample: Sample, values: dict[str, Any], axes: int) -> None:
    shapes = {name: domain.shape for name, domain in model.parameters.items()}
    for name, shape in (shapes | {n: x.shape[1:] for n, x in sample.regressors.items()}).items():
        if name not in values or np.shape(values[name])[axes:] != shape:
            raise InputError(
                f"it has no parameter {name!r} of the shape {shape}, which {model} needs"
            )


def _fit(fields: dict[str, Any], common: dict[str, Any], sample: Sample, priors: Priors) -> Fit:
    if priors is not None:
        raise InputError("it is a fit, which has no priors")
    _check_shapes(common["model"], sample, fields["params"], 0)
    test, own = fields["j_test"] and JTest(**fields["j_test"]), {name: fields[name] for name in FIT}
    kind = PanelFit if isinstance(sample, PanelSample) else Fit
    return kind(**common, **own, j_test=test, _log_weights=fields["log_weights"])


def _kept(fields: dict[str, Any], model: Any, sample: Sample) -> Any:
    kept, total = Kept(**fields["states"]), fields["chains"]["failed"].size
    shapes = (len(kept.rows), fields["estimated_rows"], model.state_size), (total, model.state_size)
    if (
        kept.paths.shape,
        kept.last.shape,
    ) != shapes or not 0 <= kept.rows.min() <= kept.rows.max() < total:
        raise ValueError("the paths are of another panel")
    return kept


def _latent(fields: dict[str, Any], model: Model, sample: Sample) -> Any:
    states, rows = fields["states"], len(sample.returns)
    summaries = states["summaries"]
    if summaries and summaries["regimes"].shape != (rows, model.regime_count):
        raise ValueError("the summaries are of another series")
    tally = Tally.from_arrays(summaries) if summaries else Tally(rows, model.regime_count)
    drawn = Drawn(tally, states["paths"], states["good"], states["tried"])
    window = fields["estimated_rows"] if fields["estimated_rows"] < rows else None
    how = fields["key"], states["keep"], is_shown()
    return LatentStates(model, sample, window, fields["draws"], *how, drawn)


def _posterior(
    fields: dict[str, Any], common: dict[str, Any], sample: Sample, priors: Priors
) -> Posterior:
    model, draws, panel = common["model"], fields["draws"], isinstance(sample, PanelSample)
    _check_shapes(model, sample, draws, 2)
    result = (PanelPosterior if panel else Posterior)(
        **common,
        **{name: fields[name] for name in POSTERIOR},
        _chains=Chains(**fields["chains"]),
        _given_priors=fields["given_priors"],
        _states=(_kept if panel else _latent)(fields, model, sample),
    )
    if priors is None:
        return result
    with api_settings():
        fixed = {name: draws[name][0, 0] for name in result.fixed}
        target = checked_target(model, result._estimation, priors, fixed)
    for name, words in result.priors.items():
        if str(target.priors[name]) != words:
            raise InputError(f"its prior of {name} was {words}, not {target.priors[name]}")
    if target.limits.names != result.limits:
        raise InputError(f"its priors were confined to {result.limits}, not {target.limits.names}")
    return dataclasses.replace(result, _given_priors=layers_of(priors))
