"""Laws of the return's error e, each with mean 0 and variance 1.

Leverage acts through a standard normal z behind e, which is correlated with the volatility shock.
"""

from jaxsv.numerics.laws.base import ErrorLaw
from jaxsv.numerics.laws.density import Params, Scalar
from jaxsv.numerics.laws.skewed import SkewNormal, SkewT
from jaxsv.numerics.laws.symmetric import GED, Normal, StudentT

__all__ = [
    "GED",
    "LAWS",
    "ErrorLaw",
    "Normal",
    "Params",
    "Scalar",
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
