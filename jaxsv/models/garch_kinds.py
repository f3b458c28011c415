"""The kinds of GARCH: their parameters, and what those make of a day's news.

Every kind is a recursion in v, which is the volatility to a power, or the log-variance:

    v[t] = omega + sum over i of news[i](t - i) + sum over j of beta[j] v[t - j],
    news[i] = (down[i] if x < 0 else up[i]) |x|^power + linear[i] x + offset[i].

x is the residual u, or the error e where v is the log-variance.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsv.backend.control import array_module
from jaxsv.core.spec import Spec
from jaxsv.core.types import Params
from jaxsv.distributions.priors import Distribution, beta, correlation, halfnorm, lognorm, norm
from jaxsv.domains.joint import Ball, Shares, Stationary
from jaxsv.domains.relative import Named, Relative
from jaxsv.domains.scalar import Domain, Interval, NonNegative, Positive, Real

OMEGA = 1e-8, 20.0  # the bounds of a search, for returns with a variance of 1

Lags = Float[Array, " p"]


class News(NamedTuple):
    """`down` is None where it equals `up`, and the last two where they are zero."""

    up: Lags
    down: Lags | None = None
    linear: Lags | None = None
    offset: Lags | None = None


class _Remainder(Relative):
    needs, measure, tied, restricted = ("alpha",), "beta / (1 - sum(alpha))", True, True
    requirement, bounds = "zero or more, and sum with alpha to 1", (0.0, 1.0)

    def contains(self, value: Any) -> Any:
        return (value >= 0).all()

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        return 0, 1 - params["alpha"].sum()

    def excess(self, value: Any, params: Named) -> Any:
        return abs(value.sum() + params["alpha"].sum() - 1) - 2e-5  # room for a finite difference


class _Threshold(Relative):
    needs, measure, restricted = ("alpha",), "alpha + gamma", True
    requirement = "at least -alpha"

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        return -params["alpha"], 1

    def excess(self, value: Any, params: Named) -> Any:
        return (-value - params["alpha"]).max()

    def floors(self, value: Array, params: Named) -> dict[str, Array]:
        return {"alpha": array_module(value).maximum(-value, 0)}


class _Vertex(Relative):
    needs, measure, restricted = ("omega", "alpha"), "gamma / (2 sqrt(omega alpha))", True
    requirement = "so small that sum(gamma^2 / alpha) <= 4 omega, or the variance can be negative"

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        return 0, 2 * array_module(params).sqrt(params["omega"] * params["alpha"])

    def excess(self, value: Any, params: Named) -> Any:
        return (value**2 / (4 * params["omega"] * params["alpha"])).sum() - 1

    def floors(self, value: Array, params: Named) -> dict[str, Array]:
        return {"omega": (value**2 / (4 * params["alpha"])).sum()}


class _PowerLevel(Relative):
    needs, measure = ("delta",), "omega / s^delta"
    requirement, bounds = "greater than 0", (0.0, math.inf)

    def contains(self, value: Any) -> Any:
        return value > 0

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        return 0, scale ** params["delta"]


class _LogLevel(Relative):
    needs, measure = (), "omega - (1 - sum(beta)) log s^2"

    def frame(self, params: Named, scale: Array) -> tuple[Any, Any]:
        persistence = params["beta"].sum() if "beta" in params else 0
        return (1 - persistence) * 2 * array_module(scale).log(scale), 1


class Kind(Spec):
    """Bollerslev's GARCH, which the other kinds amend."""

    logarithmic: ClassVar[bool] = False
    # False if the slope of the news may be unbounded at zero. A mere corner hardly matters: its
    # jump in the score multiplies later days' scores, whose mean is about zero.
    smooth: ClassVar[bool] = True
    power: ClassVar[int | None] = 2  # None if it is the parameter `delta`

    def domains(self, p: int, q: int) -> dict[str, Domain]:
        """The ranges, with those of `beta` even if q is 0."""
        return {
            "omega": Positive(search=OMEGA, units=self.power or 0),
            "alpha": NonNegative(shape=(p,)),
            "beta": NonNegative(shape=(q,), most=1.5, knee=0.2),
        }

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        """For returns with a variance of 1. A relative parameter's is on its measure."""
        return {"omega": lognorm(2, scale=0.05), "alpha": halfnorm(scale=0.5), "beta": beta(1, 1)}

    def start(self, alpha: Lags, beta: Array, scale: Array) -> dict[str, Any]:
        """Symmetric values at which the volatility is typically `scale`."""
        omega = (1 - alpha.sum() - beta.sum()) * scale**2
        return {"omega": omega, "alpha": alpha, "beta": beta, "gamma": 0 * alpha}

    def news(self, params: Params) -> News:
        """Its coefficients."""
        return News(params["alpha"])

    def signless(self, params: Params) -> Lags:
        """The slope of news whose size is known, but not its sign."""
        up, down, *_ = self.news(params)
        return up if down is None else (up + down) / 2


class _Integrated(Kind):
    def domains(self, p: int, q: int) -> dict[str, Domain]:
        rest = _Remainder(base=Shares(shape=(q,), complete=True))
        return super().domains(p, q) | {"alpha": Shares(shape=(p,)), "beta": rest}

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        """Uniform over the elements of alpha and beta together."""
        return {"omega": super().priors(p, q)["omega"], "alpha": beta(1, p + q - 1 - np.arange(p))}

    def start(self, alpha: Lags, beta: Array, scale: Array) -> dict[str, Any]:
        return super().start(alpha, beta, scale) | {"beta": beta / beta.sum() * (1 - alpha.sum())}


class _GJR(Kind):
    def domains(self, p: int, q: int) -> dict[str, Domain]:
        return super().domains(p, q) | {"gamma": _Threshold(base=NonNegative(shape=(p,)))}

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        return super().priors(p, q) | {"gamma": halfnorm(scale=0.5)}

    def news(self, params: Params) -> News:
        return News(params["alpha"], params["alpha"] + params["gamma"])


class _TARCH(_GJR):
    power = 1

    def start(self, alpha: Lags, beta: Array, scale: Array) -> dict[str, Any]:
        omega = (1 - 0.8 * alpha.sum() - beta.sum()) * scale
        return super().start(alpha, beta, scale) | {"omega": omega}


class _APARCH(Kind):
    smooth, power = False, None

    def domains(self, p: int, q: int) -> dict[str, Domain]:
        return super().domains(p, q) | {
            "omega": _PowerLevel(base=Positive(search=OMEGA)),
            "gamma": Interval(shape=(p,), margin=3e-4),
            "delta": Positive(search=(0.1, 5.0)),
        }

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        return super().priors(p, q) | {"gamma": correlation(2, 2), "delta": lognorm(0.4, scale=1.5)}

    def start(self, alpha: Lags, beta: Array, scale: Array) -> dict[str, Any]:
        return super().start(alpha, beta, scale**0.75) | {"delta": 1.5}

    def news(self, params: Params) -> News:
        alpha, gamma, delta = params["alpha"], params["gamma"], params["delta"]
        return News(alpha * (1 - gamma) ** delta, alpha * (1 + gamma) ** delta)

    def signless(self, params: Params) -> Lags:
        return params["alpha"]


class _GQARCH(Kind):
    def domains(self, p: int, q: int) -> dict[str, Domain]:
        return super().domains(p, q) | {
            "alpha": Positive(shape=(p,), search=(1e-5, 5.0)),
            "gamma": _Vertex(base=Ball(shape=(p,), margin=1e-3)),
        }

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        return super().priors(p, q) | {"gamma": correlation(1, 1)}

    def news(self, params: Params) -> News:
        return News(params["alpha"], linear=params["gamma"])


class _EGARCH(Kind):
    logarithmic, power = True, 1

    def domains(self, p: int, q: int) -> dict[str, Domain]:
        return {
            "omega": _LogLevel(base=Real()),
            "alpha": Real(shape=(p,)),
            "beta": Stationary(shape=(q,)),
            "gamma": Real(shape=(p,)),
        }

    def priors(self, p: int, q: int) -> dict[str, Distribution]:
        later = [2] * (q - 1)
        persistence = correlation([5, *later], [1.5, *later])
        return {
            "omega": norm(),
            "alpha": norm(scale=0.5),
            "beta": persistence,
            "gamma": norm(scale=0.5),
        }

    def start(self, alpha: Lags, beta: Array, scale: Array) -> dict[str, Any]:
        beta = beta * (1 + alpha.sum() / beta.sum())
        omega = (1 - beta.sum()) * 2 * array_module(scale).log(scale)
        return {"omega": omega, "alpha": 1.5 * alpha, "beta": beta, "gamma": 0 * alpha}

    def news(self, params: Params) -> News:
        alpha = params["alpha"]
        return News(alpha, linear=params["gamma"], offset=-math.sqrt(2 / math.pi) * alpha)


KINDS: dict[str, Kind] = {
    "arch": Kind(),
    "garch": Kind(),
    "igarch": _Integrated(),
    "egarch": _EGARCH(),
    "gjr": _GJR(),
    "tarch": _TARCH(),
    "aparch": _APARCH(),
    "gqarch": _GQARCH(),
}
