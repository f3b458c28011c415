"""The Monte Carlo error of a fit's estimates, measured by refitting with other random numbers."""

from typing import Any

import jax
import numpy as np

from jaxsv import functional
from jaxsv.core.errors import NumericalError, check_count
from jaxsv.engines.base import Engine
from jaxsv.estimators.registry import choose_method
from jaxsv.estimators.uncertainty import cheapest_covariance
from jaxsv.numerics.keys import key_of
from jaxsv.results.result import Result
from jaxsv.runtime.settings import api_settings


@api_settings()
def monte_carlo_errors(fit: Result, params: dict[str, Any], repeats: int) -> dict[str, Any]:
    """The standard deviation of each estimate, over refits that start from the fit's `params`."""
    check_count("repeats", repeats, 2, 10_000)
    if not fit.converged:
        raise NumericalError("the fit did not converge, so it has no estimates to repeat")
    engine = choose_method(fit.model, fit.method, fit.options)
    if not engine.simulated:
        return {name: 0 * abs(value) for name, value in params.items()}
    settings: dict[str, Any] = {
        "method": fit.method,
        "fixed": {name: params[name] for name in fit.fixed},
        "start": {name: value for name, value in params.items() if name not in fit.fixed},
        "covariance": cheapest_covariance(engine),
    }
    skips_padding = isinstance(engine, Engine) and engine.skips_padding
    data = fit._estimation.data(fit.model, skips_padding=skips_padding)
    refits = [
        jax.device_get(functional.fit(fit.model, data, key=key, **settings, **fit.options))
        for key in jax.random.split(key_of(fit.key), repeats)
    ]
    if failed := sum(not refit.converged for refit in refits):
        raise NumericalError(
            f"{failed} of {repeats} refits did not converge: the simulation is too noisy"
        )
    errors = {name: np.std([one.params[name] for one in refits], axis=0, ddof=1) for name in params}
    return {name: error if error.ndim else float(error) for name, error in errors.items()}
