"""The parts of a model or an error law of your own.

Subclass the most specific protocol that fits: it decides which methods can run the model. Options
are annotated class attributes with hashable values, and become keyword arguments.
"""

from jaxsv.models.data import Data, Day
from jaxsv.models.dynamics import Dynamics
from jaxsv.models.gaussian_state import GaussianStateModel
from jaxsv.models.markov import Model
from jaxsv.models.scalar_state import ScalarStateModel
from jaxsv.numerics.domains import Interval, LogVariance, Positive, Real
from jaxsv.numerics.joint_domains import Transitions
from jaxsv.numerics.laws import ErrorLaw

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
