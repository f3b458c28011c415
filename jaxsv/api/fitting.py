"""`fit`: check the input, run the pure estimator, and put what it found into words."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.backend.control import host
from jaxsv.backend.devices import Device
from jaxsv.core.errors import public
from jaxsv.domains.scalar import Domain
from jaxsv.engines.base import Engine
from jaxsv.estimators.matching.base import Matching
from jaxsv.estimators.registry import choose_method
from jaxsv.estimators.uncertainty import covariance_kind
from jaxsv.functional import Estimate, Status
from jaxsv.functional.arguments import Values
from jaxsv.inputs.panel import PanelSample, concerns_of, model_and_sample
from jaxsv.inputs.sample import Sample
from jaxsv.inputs.series import params_of
from jaxsv.models.data import Data
from jaxsv.models.markov import Model
from jaxsv.models.space import layout_of
from jaxsv.numerics.keys import Key
from jaxsv.results.fit import Fit, JTest
from jaxsv.results.panel.fit import PanelFit
from jaxsv.results.problems import explain_failure, noise_warnings
from jaxsv.results.weights import Weights, weights_of
from jaxsv.runtime.reporting import warn
from jaxsv.runtime.settings import api_settings


@public
def fit(
    model: Model,
    y: Any,
    *,
    x_mean: Any = None,
    x_vol: Any = None,
    method: str = "auto",
    key: Key = 0,
    fixed: Values | None = None,
    start: Values | Sequence[Values] | None = None,
    covariance: str | None = None,
    device: Device | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to the returns `y`, by default by maximum likelihood.

    Args:
        model: a specification, such as `jaxsv.SV(errors="t")`.
        y: a list, or a NumPy, pandas or Polars series, in any units. NaN marks a missing day.
            A model of several series takes a table with a column for each.
        x_mean, x_vol: regressors of the mean and of the log-variance, with the coefficients
            `beta_mean` and `beta_vol`. Row t explains y[t].
        method: "auto" takes the first that can run the model of "recursion" and "quadrature"
            (exact), "eis" and "particle" (simulated). Others are "mcl", "mcl_log_squares" and
            "prior" (simulated), "laplace" (approximate), "qml" (a quasi-likelihood), and "gmm" and
            "indirect", which match moments.
        key: an integer or a JAX key, for a simulated method.
        fixed: values of parameters that are not to be estimated.
        start: starting values, tried before those taken from the data; or a list of several sets,
            all of which are tried.
        covariance: the standard errors: "hessian", "opg" (the outer product of the daily scores) or
            "sandwich". By default the last for a quasi-likelihood, and otherwise the first.
        device: "cpu", "gpu" or a JAX device. By default it is `jax.default_device` if you have set
            that, and otherwise the CPU.
        **options: the method's own, such as `draws=` for "eis".

    Returns:
        A `Fit`. A search that fails is returned with `converged` false, and a `FitWarning`.

    Raises:
        InputError: the returns, a parameter or an option cannot be used.
    """
    model, sample = model_and_sample(model, y, x_mean, x_vol)
    engine = choose_method(model, method, options)
    covariance_kind(engine, model, covariance)
    with api_settings(device):
        data = sample.data(model, skips_padding=isinstance(engine, Engine) and engine.skips_padding)
        domains = engine.domains(model, data)
        held, starts = checked_values(domains, fixed, start)
        free = [name for name in domains if name not in held]
        concerns = concerns_of(sample, free) if free else []
        settings: Any = {"method": method, "key": key, "covariance": covariance, **options}
        estimate = host(functional.fit(model, data, fixed=held, start=starts, **settings))
    result = _fit_of(
        model, sample, data, estimate, held, concerns, method, options, covariance, key
    )
    if result.notes:
        warn("; ".join(result.notes))
    return result


def checked_values(domains: dict[str, Domain], fixed: Any, start: Any) -> tuple[Any, list[Any]]:
    """The `fixed` values, and a list of the starts."""
    several = start if isinstance(start, list | tuple) else [{} if start is None else start]
    held = params_of(domains, {} if fixed is None else fixed, "fixed")
    return held, [params_of(domains, one, "start") for one in several]


def _fit_of(
    model: Model,
    sample: Sample,
    data: Data,
    estimate: Any,
    held: Values,
    concerns: list[str],
    method: str,
    options: dict[str, Any],
    covariance: str | None,
    key: Key,
) -> Fit:
    """What the pure layer found, in NumPy, as a result."""
    engine = choose_method(model, method, options)
    domains, cov_type = engine.domains(model, data), covariance_kind(engine, model, covariance)
    free = [name for name in domains if name not in held]
    converged, weights = bool(estimate.converged), weights_of(estimate.log_weights)
    blank = 1.0 if converged else np.nan
    names, test = _index(tuple(sample.element_names(domains, model))), None
    distinct = np.ix_(*[layout_of(tuple(domains.items())).distinct] * 2)
    if isinstance(engine, Matching):
        statistic, df, pvalue, ratios = estimate.j_test
        ratios = pd.Series(ratios * blank, engine.moment_names(model, data), name="t ratio")
        test = JTest(float(statistic) * blank, int(df), float(pvalue) * blank, ratios)
    elif method == "auto":
        options = engine.auto_options | options
    return (PanelFit if isinstance(sample, PanelSample) else Fit)(
        model=model,
        **sample._asdict(),
        estimated_rows=len(sample.returns),
        params=_plain(domains, estimate.params),
        std_errors=_plain(domains, estimate.std_errors, blank),
        cov_params=pd.DataFrame(
            estimate.covariance[distinct] * blank, names.copy(), names.copy(), copy=False
        ),
        cov_type=cov_type,
        loglik=float(estimate.loglik),
        loglik_error=float(estimate.loglik_error),
        _log_weights=None if weights is None else np.asarray(estimate.log_weights),
        quasi=isinstance(engine, Engine) and engine.is_quasi(model),
        j_test=test,
        nparams=sum(domains[name].size for name in free),
        converged=converged,
        method=engine.name,
        options=options,
        key=key,
        fixed=tuple(name for name in domains if name in held),
        at_bound=tuple(name for name in domains if estimate.at_bound[name]),
        notes=(*concerns, *findings(engine, model, domains, estimate, weights)),
    )


@functools.lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Making an index of strings takes a tenth as long as a GARCH fit."""
    return pd.Index(names)


def _plain(
    domains: dict[str, Domain], values: dict[str, Any], factor: float = 1.0
) -> dict[str, Any]:
    """Floats, or NumPy arrays for vectors, in the model's order."""
    arrays = {name: np.asarray(values[name] * factor) for name in domains}
    return {name: value if value.ndim else float(value) for name, value in arrays.items()}


def findings(
    engine: Engine | Matching,
    model: Model,
    domains: dict[str, Domain],
    estimate: Estimate,
    weights: Weights | None,
) -> list[str]:
    """What to tell the user about an estimate: why it failed, or what it lacks."""
    error = float(estimate.loglik_error)
    if estimate.status == Status.LARGE_GRADIENT:
        advice = engine.advice if isinstance(engine, Matching) else "try another start="
        return [f"not converged: the search stopped at a large gradient; {advice}"]
    if estimate.status == Status.AUXILIARY:
        return [
            "not converged: the fit of the auxiliary model failed, or with match='estimates' ended"
            " at a bound; use another auxiliary=, or match='scores'"
        ]
    if isinstance(engine, Matching):
        if estimate.status != Status.CONVERGED:
            return ["not converged: the moments or their covariance are not finite; try start="]
        return _lost(domains, estimate, "the moments do not depend on it") + engine.concerns(
            model, estimate.params
        )
    if estimate.status == Status.INACCURATE and engine.simulated:
        return ["not converged: the likelihood is too noisy to show its peak; draw more paths"]
    if estimate.status != Status.CONVERGED:
        return [f"not converged: {explain_failure(engine, model, 'likelihood', error)}"]
    cusps = not getattr(model, "smooth", True)
    flat = f"the likelihood has {'a cusp or ' * cusps}no peak in it"
    return _lost(domains, estimate, flat) + noise_warnings(engine, error, weights)


def _lost(domains: dict[str, Domain], estimate: Estimate, flat: str) -> list[str]:
    """Why some parameters have no standard error."""
    notes = []
    for name in domains:
        if side := int(estimate.at_bound[name]):
            which = "upper" if side > 0 else "lower"
            what = getattr(domains[name], "measure", name)
            notes.append(
                f"{what} is at the {which} bound of the search, so standard errors take it as fixed"
            )
        elif estimate.unidentified[name]:
            notes.append(f"{name} is not identified: {flat}, so no standard error")
        elif domains[name].size and np.isnan(estimate.std_errors[name]).any():
            notes.append(f"{name} has no standard error: the daily scores could not be computed")
    return notes
