"""`fit`: check the input, run the pure estimator, and put what it found into words."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsv import functional
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import choose_engine
from jaxsv.front.evaluation import explain_failure, noise_warnings
from jaxsv.front.inputs import params_of, returns_of
from jaxsv.front.problems import FitWarning
from jaxsv.front.results import Fit, element_names
from jaxsv.front.runtime import front_door, padded
from jaxsv.front.screening import screen
from jaxsv.functional import Estimate, Key, Status, Values
from jaxsv.models.markov import Model


def fit(
    model: Model,
    y: Any,
    *,
    method: str = "auto",
    key: Key = 0,
    fixed: Values | None = None,
    start: Values | None = None,
    covariance: str = "hessian",
    **options: Any,
) -> Fit:
    """Fit a model to the returns `y` by maximum likelihood.

    Args:
        model: a specification, such as `jaxsv.SV(errors="t")`.
        y: a list, or a NumPy, pandas or Polars series, in any units. NaN marks a missing day.
        method: "quadrature" (exact), "eis" (simulated) or "laplace" (approximate). "auto" takes the
            first of these that can run the model.
        key: an integer or a JAX key, for a simulated method.
        fixed: values of parameters that are not to be estimated.
        start: starting values, tried before those taken from the data.
        covariance: the standard errors: "hessian", "opg" (the outer product of the daily scores) or
            "sandwich".
        **options: the method's own, such as `draws=` for "eis".

    Returns:
        A `Fit`. A search that fails is returned with `converged` false, and a `FitWarning`.

    Raises:
        InputError: the returns, a parameter or an option cannot be used.
    """
    engine, returns = choose_engine(model, method, options), returns_of(y)
    held = params_of(model, {} if fixed is None else fixed, "fixed")
    first = params_of(model, {} if start is None else start, "start")
    concerns = screen(returns) if len(held) < len(model.parameters) else []
    with front_door():
        estimate = functional.fit(
            model,
            padded(returns.to_numpy()),
            method=method,
            key=key,
            fixed=held,
            start=first,
            covariance=covariance,
            **options,
        )
    estimate = jax.device_get(estimate)
    converged = bool(estimate.converged)
    blank = 1.0 if converged else np.nan
    names = element_names(model)
    result = Fit(
        model=model,
        returns=returns,
        params=_plain(model, estimate.params),
        std_errors=_plain(model, estimate.std_errors, blank),
        cov_params=pd.DataFrame(estimate.covariance * blank, names, names),
        cov_type=covariance,
        loglik=float(estimate.loglik),
        loglik_error=float(estimate.loglik_error),
        converged=converged,
        method=engine.name,
        options=options,
        key=key,
        fixed=tuple(name for name in model.parameters if name in held),
        at_bound=tuple(name for name in model.parameters if estimate.at_bound[name]),
        notes=(*concerns, *_findings(engine, model, estimate)),
    )
    if result.notes:
        warnings.warn("; ".join(result.notes), FitWarning, stacklevel=2)
    return result


def _plain(model: Model, values: dict[str, Any], factor: float = 1.0) -> dict[str, Any]:
    """Floats, or NumPy arrays for vectors, in the model's order."""
    arrays = {name: np.asarray(values[name] * factor) for name in model.parameters}
    return {name: value if value.ndim else float(value) for name, value in arrays.items()}


def _findings(engine: Engine, model: Model, estimate: Estimate) -> list[str]:
    error = float(estimate.loglik_error)
    if estimate.status == Status.LARGE_GRADIENT:
        return ["not converged: the search stopped at a large gradient; try another start="]
    if estimate.status != Status.CONVERGED:
        return [f"not converged: {explain_failure(engine, model, 'likelihood', error)}"]
    notes = []
    for name in model.parameters:
        if side := int(estimate.at_bound[name]):
            which = "upper" if side > 0 else "lower"
            notes.append(
                f"{name} is at the {which} bound of the search, so standard errors take it as fixed"
            )
        elif estimate.unidentified[name]:
            notes.append(
                f"{name} is not identified: the likelihood has no peak in it, so no standard error"
            )
        elif np.isnan(estimate.std_errors[name]).any():
            notes.append(f"{name} has no standard error: the daily scores could not be computed")
    return notes + noise_warnings(engine, error)
