"""Warnings and errors about an engine's result that is noisy or could not be computed."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsv.core.errors import NumericalError
from jaxsv.engines.base import Engine
from jaxsv.engines.registry import methods, predictors
from jaxsv.engines.results import Band
from jaxsv.inputs.series import label
from jaxsv.models.markov import Model
from jaxsv.results.weights import Weights
from jaxsv.runtime.reporting import warn

NOISY = 0.25  # an importance sampler with a larger standard error has a dozen useful draws or fewer
NOISY_FILTER = 1.0  # above this standard error, a particle filter understates its own error
HEAVY_TAIL = 0.7  # above this Pareto shape, an average of the weights converges too slowly
COLLAPSED = 0.9  # if one path has all the weight, the estimated standard error is about 1
THIN = 0.05  # a band has collapsed where it is narrower than this share of its median width
MOST_FAILED = 0.1  # if a larger share of the draws fails, the rest are no longer representative


def noise_warnings(engine: Engine, error: float, weights: Weights | None) -> list[str]:
    """The warnings, if any, about a simulated likelihood with the standard error `error`."""
    if not engine.simulated:
        return []
    if weights is None:
        noisy = f"the likelihood has a standard error of {error:.1f} or more; raise particles="
        return [noisy] if error > NOISY_FILTER else []
    # The Pareto shape ignores scale, so it means nothing while all the weights are nearly equal.
    uneven = weights.ess < weights.draws / 2
    heavy = uneven and weights.pareto_k > HEAVY_TAIL and weights.finite_variance_pvalue < 0.05
    if not (heavy or error > NOISY):
        return []
    return [
        f"a few draws dominate the simulated likelihood ({weights}): its standard error of"
        f" {error:.2f} may be far too small, and its value too low; raise draws=, or use another"
        " method"
    ]


def collapse_warnings(engine: Engine, error: float, band: Band, index: pd.Index) -> list[str]:
    """The warnings, if any, about simulated states whose weight has collapsed onto a few paths."""
    if not engine.simulated:
        return []
    widths = np.log(band.upper / band.lower)[1 : len(index)]  # the first may be known exactly
    thin = np.flatnonzero(widths < THIN * np.median(widths)) if len(widths) else widths
    if not (thin.size or error > COLLAPSED):
        return []
    place = f", first at row {label(index, thin[0] + 1)}" if thin.size else ""
    return [f"a few paths carry all the weight{place}: draw more, or use another method"]


def report_failures(what: str, good: int, tried: int) -> None:
    """Warn if a computation failed at a few draws of the parameters, and raise if at many."""
    if good == tried:
        return
    cause = f"the {what} could not be computed at {tried - good:,} of {tried:,} draws"
    advice = "they are extreme: narrow any priors, or use another method"
    if tried - good > MOST_FAILED * tried:
        raise NumericalError(f"{cause}; {advice}")
    warn(f"{cause}, which the summaries leave out; {advice}")


def check_no_overflow(finite: Bool[np.ndarray, " n"]) -> None:
    """Raise a `NumericalError` unless a simulated forecast is `finite` at every horizon."""
    if not finite.all():
        raise NumericalError(
            f"a simulated return overflowed at horizon {np.argmin(finite) + 1}: the volatility"
            " explodes at these parameters; forecast fewer days"
        )


def explain_failure(engine: Engine, model: Model, what: str, error: float) -> str:
    """Say why an engine gave no result, and which other methods the user could try."""
    alternatives = predictors if what == "predictions" else methods
    names = [name for name in alternatives(model) if name != engine.name][:3]
    others = " or ".join(f"method={name!r}" for name in names)
    if error > engine.allowed_error:
        cause = f"its estimated error is {error:.2g} at its finest, above {engine.allowed_error:g}"
    else:
        cause = f"it is not finite, as when {engine.usual_failure}"
    advice = f"; try {others}" if others else ""
    return f"method {engine.name!r} could not compute the {what}: {cause}{advice}"
