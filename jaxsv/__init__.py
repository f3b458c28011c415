"""Stochastic volatility in JAX.

The names here are the front door: they check their input, compute in float64, and return NumPy and
pandas. `jaxsv.functional` is the pure layer beneath them, and `jaxsv.custom` holds the parts of a
model of your own. Every other module is private.
"""

from jaxsv import custom, datasets, functional
from jaxsv._version import __version__
from jaxsv.estimators.registry import methods
from jaxsv.front.bayes.posterior import Posterior
from jaxsv.front.bayes.predictive import Predictive, prior_predictive
from jaxsv.front.bayes.sampling import sample
from jaxsv.front.evaluation import (
    Likelihood,
    Simulation,
    likelihood,
    loglik,
    regime_probabilities,
    simulate,
    volatility,
)
from jaxsv.front.fitting import fit
from jaxsv.front.problems import FitWarning, NumericalError
from jaxsv.front.reading import read_returns
from jaxsv.front.results import Fit, JTest
from jaxsv.front.weights import Weights
from jaxsv.models.garch import GARCH
from jaxsv.models.sv import SV
from jaxsv.models.switching import SwitchingSV
from jaxsv.numerics.errors import InputError

__all__ = [
    "GARCH",
    "SV",
    "Fit",
    "FitWarning",
    "InputError",
    "JTest",
    "Likelihood",
    "NumericalError",
    "Posterior",
    "Predictive",
    "Simulation",
    "SwitchingSV",
    "Weights",
    "__version__",
    "custom",
    "datasets",
    "fit",
    "functional",
    "likelihood",
    "loglik",
    "methods",
    "prior_predictive",
    "read_returns",
    "regime_probabilities",
    "sample",
    "simulate",
    "volatility",
]
