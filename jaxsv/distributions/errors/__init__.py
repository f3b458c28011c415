"""Laws of the return's error e, each with mean 0 and variance 1.

Leverage acts through a standard normal z behind e, which is correlated with the volatility shock.
"""

from jaxsv.distributions.errors.base import ErrorLaw
from jaxsv.distributions.errors.skewed import SkewNormal, SkewT
from jaxsv.distributions.errors.symmetric import GED, Normal, StudentT

__all__ = [
    "GED",
    "LAWS",
    "ErrorLaw",
    "Normal",
    "SkewNormal",
    "SkewT",
    "StudentT",
]

LAWS: dict[str, ErrorLaw] = {
    "normal": Normal(),
    "t": StudentT(),
    "ged": GED(),
    "skew_normal": SkewNormal(),
    "skew_t": SkewT(),
}
