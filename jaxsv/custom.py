"""Base classes and building blocks for your own model or error distribution.

Subclass the most specific base class that fits, because it decides which methods can run the model:

- `ErrorLaw`, for a new distribution of the errors in a built-in model.
- `GaussianStateModel`, if the log-variance is linear in a Gaussian state, which `Dynamics` gives.
- `ScalarStateModel`, if the log-variance takes normal steps, perhaps under a regime.
- `Model`, for any other Markov state.

`Real`, `Positive`, `Interval`, `LogVariance` and `Transitions` give the ranges of the parameters.
`Day` is what a step sees of the data, and `Data` is the whole series. To give a subclass an option,
add an annotated class attribute with a hashable value: it becomes a keyword argument.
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
