"""The parts of a model or an error law of your own.

Subclass the most specific protocol that fits: it decides which methods can run the model. Options
are annotated class attributes with hashable values, and become keyword arguments.
"""

from jaxsv.distributions.errors import ErrorLaw
from jaxsv.domains.joint import Transitions
from jaxsv.domains.scalar import Interval, LogVariance, Positive, Real
from jaxsv.models.data import Data, Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import Model
from jaxsv.models.scalar_state import ScalarStateModel

__all__ = [
    "Data",
    "Day",
    "Dynamics",
    "ErrorLaw",
    "GaussianStateModel",
    "Interval",
    "LogVariance",
    "Model",
    "Positive",
    "Real",
    "ScalarStateModel",
    "Transitions",
]
