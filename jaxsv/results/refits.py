"""The Monte Carlo error of a fit's estimates, from refits under other keys."""

from typing import Any

import jax
import numpy as np

from jaxsv import functional
from jaxsv.core.errors import NumericalError, check_count
from jaxsv.engines.base import Engine
from jaxsv.estimators.registry import choose_method
from jaxsv.estimators.uncertainty import cheapest_covariance
from jaxsv.inputs.sample import Sample
from jaxsv.numerics.keys import key_of
from jaxsv.runtime.settings import api_settings


@api_settings()
def monte_carlo_errors(fit: Any, sample: Sample, repeats: int) -> dict[str, Any]:
    """The standard deviation of each estimate over refits that start from it."""
    check_count("repeats", repeats, 2, 10_000)
    if not fit.converged:
        raise NumericalError("the fit did not converge, so it has no estimates to repeat")
    engine = choose_method(fit.model, fit.method, fit.options)
    if not engine.simulated:
        return {name: 0 * abs(value) for name, value in fit.params.items()}
    fixed = {name: fit.params[name] for name in fit.fixed}
    start = {name: value for name, value in fit.params.items() if name not in fixed}
    settings = {"method": fit.method, "fixed": fixed, "start": start}
    settings["covariance"] = cheapest_covariance(engine)
    skips_padding = isinstance(engine, Engine) and engine.skips_padding
    data, found = sample.data(fit.model, skips_padding=skips_padding), []
    for key in jax.random.split(key_of(fit.key), repeats):
        found.append(
            jax.device_get(functional.fit(fit.model, data, key=key, **settings, **fit.options))
        )
    if failed := sum(not estimate.converged for estimate in found):
        raise NumericalError(
            f"{failed} of {repeats} refits did not converge: the simulation is too noisy"
        )
    spreads = {name: np.std([e.params[name] for e in found], axis=0, ddof=1) for name in fit.params}
    return {name: spread if spread.ndim else float(spread) for name, spread in spreads.items()}
