"""Stochastic volatility in JAX.

The names here are the front door: they check their input, compute in float64, and return NumPy and
pandas. `jaxsv.functional` is the pure layer beneath them, and `jaxsv.custom` holds the parts of a
model of your own. Every other module is private.
"""

from jaxsv.backend import sources as _sources  # first, to note when the import began

# isort: split
from jaxsv import custom, datasets, functional
from jaxsv._version import __version__
from jaxsv.core.errors import InputError
from jaxsv.estimators.mcmc.evidence import Evidence
from jaxsv.estimators.registry import methods
from jaxsv.front.analysis.backtesting import backtest
from jaxsv.front.analysis.comparing import Comparison, compare
from jaxsv.front.analysis.diagnosing import diagnostics
from jaxsv.front.analysis.implied import ImpliedMoments
from jaxsv.front.analysis.scoring import Backtest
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
from jaxsv.front.fit_result import Fit, JTest
from jaxsv.front.fitting import fit
from jaxsv.front.panel.fit import PanelFit
from jaxsv.front.panel.forecasting import PanelForecast
from jaxsv.front.panel.posterior import PanelPosterior
from jaxsv.front.panel.simulating import PanelSimulation
from jaxsv.front.problems import FitWarning, NumericalError
from jaxsv.front.reading import read_returns
from jaxsv.front.storage import load
from jaxsv.front.studies.many import fit_many
from jaxsv.front.studies.running import study
from jaxsv.front.studies.tables import Study
from jaxsv.front.summary import Summary
from jaxsv.front.weights import Weights
from jaxsv.models.garch import GARCH
from jaxsv.models.panel import FactorSV, MultivariateGARCH, MultivariateSV, WishartSV
from jaxsv.models.sv import SV
from jaxsv.models.switching import SwitchingSV
from jaxsv.numerics.laws.lambda_law import GeneralisedLambda

_sources.record_modules()

__all__ = [
    "GARCH",
    "SV",
    "Backtest",
    "Comparison",
    "Evidence",
    "FactorSV",
    "Fit",
    "FitWarning",
    "GeneralisedLambda",
    "ImpliedMoments",
    "InputError",
    "JTest",
    "Likelihood",
    "MultivariateGARCH",
    "MultivariateSV",
    "NumericalError",
    "PanelFit",
    "PanelForecast",
    "PanelPosterior",
    "PanelSimulation",
    "Posterior",
    "Predictive",
    "Simulation",
    "Study",
    "Summary",
    "SwitchingSV",
    "Weights",
    "WishartSV",
    "__version__",
    "backtest",
    "compare",
    "custom",
    "datasets",
    "diagnostics",
    "fit",
    "fit_many",
    "functional",
    "likelihood",
    "load",
    "loglik",
    "methods",
    "prior_predictive",
    "read_returns",
    "regime_probabilities",
    "sample",
    "simulate",
    "study",
    "volatility",
]
