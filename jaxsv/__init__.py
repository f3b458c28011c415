"""Stochastic volatility in JAX.

The names here are the front door: they check their input, compute in float64, and return NumPy and
pandas. `jaxsv.functional` is the pure layer beneath them. Every other module is private.
"""

from jaxsv import datasets, functional
from jaxsv._version import __version__
from jaxsv.front.evaluation import Simulation, loglik, simulate, volatility
from jaxsv.front.fitting import fit
from jaxsv.front.problems import FitWarning, NumericalError
from jaxsv.front.reading import read_returns
from jaxsv.front.results import Fit
from jaxsv.models.sv import SV
from jaxsv.models.switching import SwitchingSV
from jaxsv.numerics.errors import InputError

__all__ = [
    "SV",
    "Fit",
    "FitWarning",
    "InputError",
    "NumericalError",
    "Simulation",
    "SwitchingSV",
    "__version__",
    "datasets",
    "fit",
    "functional",
    "loglik",
    "read_returns",
    "simulate",
    "volatility",
]
