"""Stationary moments of returns: in closed form, by simulation, and in a sample.

All three start from the same raw figures, by name. x is the return less its mean, v is exp(h), and
an array runs over the lags from 0:

    mean, third           E y and E x^3
    returns, absolute, squares, log_squares     the autocovariances of x, |x|, x^2 and log x^2
    cross                 cov(x[t]^2, x[t-k])
    level, variances      E v and the autocovariances of v
    memory                the share of a shock to the volatility that is left
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsv.analysis.schedule import added_cumulants
from jaxsv.backend.programs import program
from jaxsv.core.spec import Count
from jaxsv.core.types import Params
from jaxsv.engines.simulation import Path
from jaxsv.models.data import Data
from jaxsv.models.markov import Model, schedule_of
from jaxsv.models.theory import LOGS, Stationary

LONGEST_MEMORY, LONGEST_RESPONSE = 2**17, 2000  # days, of the volatility and of the mean's lags
ORDERS = LOGS, 2 * LOGS, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0

Raw = dict[str, Any]


class Statistic(NamedTuple):
    """A function of some raw figures, and the order of the moment that it needs."""

    value: Callable[..., Any]
    needs: tuple[str, ...]
    order: float
    subject: str = "returns"  # or "volatility"

    def of(self, raw: Raw) -> Any:
        """Its value, or None if a figure is lacking."""
        if any(raw.get(name) is None for name in self.needs):
            return None
        return self.value(*(raw[name] for name in self.needs))


def half_life(memory: Float[np.ndarray, " lags"]) -> float:
    """The lag from which the memory stays below a half, interpolated. NaN if it never fades."""
    size = np.maximum(np.abs(memory / memory[0]), 1e-300)
    fades = size[-1] < 0.1 or size[-1] < min(0.5, 0.9 * size[len(size) // 2])
    if not fades:
        return np.nan
    last = np.flatnonzero(size >= 0.5)[-1]
    return float(last + np.log(0.5 / size[last]) / np.log(size[last + 1] / size[last]))


def _correlations(covariances: np.ndarray) -> np.ndarray:
    return covariances[1:] / covariances[0]


SCALARS = {
    "mean": Statistic(lambda mean: mean, ("mean",), 1.0),
    "variance": Statistic(lambda c: c[0], ("returns",), 2.0),
    "skewness": Statistic(lambda third, c: third / c[0] ** 1.5, ("third", "returns"), 3.0),
    "kurtosis": Statistic(lambda s, c: s[0] / c[0] ** 2 + 1, ("squares", "returns"), 4.0),
    "variance_cv": Statistic(
        lambda c, mean: c[0] ** 0.5 / mean, ("variances", "level"), 4.0, "volatility"
    ),
    "half_life": Statistic(half_life, ("memory",), LOGS),
}
BY_LAG = {
    "returns": Statistic(_correlations, ("returns",), 2.0),
    "absolute": Statistic(_correlations, ("absolute",), 2.0),
    "squares": Statistic(_correlations, ("squares",), 4.0),
    "log_squares": Statistic(_correlations, ("log_squares",), LOGS),
    "cross": Statistic(
        lambda cross, c, s: cross[1:] / (c[0] * s[0]) ** 0.5, ("cross", "returns", "squares"), 4.0
    ),
    "variance": Statistic(_correlations, ("variances",), 4.0, "volatility"),
}


def covariances(now: np.ndarray, before: np.ndarray, lags: int) -> Float[np.ndarray, "S lags+1"]:
    """cov(now[t], before[t-k]) in each row, about the means of all rows.

    NaN is missing. Every lag's sum is divided by the number of days, as is usual.
    """
    from scipy import fft

    size = fft.next_fast_len(now.shape[1] + lags, real=True)
    late = fft.rfft(np.nan_to_num(now - np.nanmean(now)), size)
    early = late if before is now else fft.rfft(np.nan_to_num(before - np.nanmean(before)), size)
    sums = fft.irfft(late * early.conj(), size)[:, : lags + 1]
    return sums / np.maximum(np.sum(~np.isnan(now), 1, keepdims=True), 1)


def log_squares(x: np.ndarray) -> np.ndarray:
    """log x^2, with an exact zero as missing."""
    return 2 * np.log(np.where(x == 0, np.nan, np.abs(x)))


def measured(
    y: Float[np.ndarray, "S T"], volatility: np.ndarray | None, lags: int, mean: float | None = None
) -> Raw:
    """The raw figures of each of S series, along a leading axis, about any known `mean`."""
    x = y - (np.nanmean(y) if mean is None else mean)
    series = {"returns": x, "absolute": np.abs(x), "squares": x**2, "log_squares": log_squares(x)}
    raw = {"mean": np.nanmean(y, 1), "third": np.nanmean(x * x * x, 1)}
    if volatility is not None:
        series["variances"], h = volatility**2, np.log(volatility)
        raw |= {"level": series["variances"].mean(1), "memory": covariances(h, h, y.shape[1] // 4)}
    raw |= {name: covariances(values, values, lags) for name, values in series.items()}
    return raw | {"cross": covariances(series["squares"], x, lags)}


def jackknife(statistic: Statistic, raw: Raw) -> tuple[Any, Any]:
    """The statistic of all the series together, and its standard error."""
    count, totals = len(raw["mean"]), {name: raw[name].sum(0) for name in statistic.needs}
    without = [
        statistic.of({name: (total - raw[name][i]) / (count - 1) for name, total in totals.items()})
        for i in range(count)
    ]
    value = statistic.of({name: total / count for name, total in totals.items()})
    return value, np.std(without, axis=0) * (count - 1) ** 0.5


def simulated(paths: list[Path], burn: int, lags: int, mean: float | None) -> Raw:
    """The raw figures of simulated series, without their first days."""
    y, volatility = (np.stack([np.asarray(p[i])[burn:] for p in paths]) for i in (0, 1))
    with np.errstate(all="ignore"):  # an explosive model overflows, and has no moments anyway
        return measured(y, volatility, lags, mean)


class Known(NamedTuple):
    """What a model says of itself, and its mean equation."""

    exists: dict[str, Float[Array, " orders"]]  # by subject
    moments: Stationary
    memory: Array | None
    added: Float[Array, " 4"] | None  # if it has a `Split`
    plain: Any  # whether nothing is added
    drift: Array
    ar: Float[Array, " p"]
    shift: Array


@program
def _known(model: Model, params: Params, frame: Data, lags: Count) -> Known:
    schedule, shifts = schedule_of(model, params, frame)
    tests = {"returns": model.has_return_moment, "volatility": model.has_volatility_moment}
    exists = jax.lax.map(lambda k: {n: f(params, k) for n, f in tests.items()}, np.array(ORDERS))
    split = model.return_split(params)
    return Known(
        exists,
        model.stationary_moments(params, lags.value),
        model.shock_memory(params, LONGEST_MEMORY),
        split and added_cumulants(model, params),
        split is not None and split.added is None,
        *(x[-1] for x in (schedule.drift, schedule.weights, shifts)),
    )


def closed_forms(
    model: Model, params: Params, frame: Data, lags: int
) -> tuple[Raw, dict[tuple[str, float], float]]:
    """The raw figures that have them, on the last row's regressors, and which orders exist."""
    psi = _responses(np.asarray(params["ar"]) if model.mean_equation.lags else np.zeros(0))
    reach = max(64, 1 << (lags + (0 if psi is None else len(psi))).bit_length())
    known = jax.device_get(_known(model, params, frame, Count(value=reach)))
    exists = {
        (name, k): flags[i] for name, flags in known.exists.items() for i, k in enumerate(ORDERS)
    }
    powers = {"mean": 1, "third": 1.5, "cross": 1.5, "absolute": 1, "log_squares": 0}
    own = {
        name: value * np.exp(known.shift * powers.get(name, 2))
        for name, value in known.moments._asdict().items()
        if value is not None and name != "signless"
    }
    raw = {"level": own.get("mean"), "variances": own.get("variances"), "memory": known.memory}
    if known.added is not None:
        raw["mean"] = (known.drift + known.added[0]) / (1 - known.ar.sum())
    if known.added is not None and "mean" in own and psi is not None:
        with np.errstate(all="ignore"):  # in moments that do not exist
            raw |= _of_returns(own, known, psi, lags)
    cut = {name for name, value in raw.items() if np.ndim(value) and name != "memory"}
    return raw | {name: raw[name][: lags + 1] for name in cut}, exists


def _responses(ar: np.ndarray) -> np.ndarray | None:
    """The weights of u[t], u[t-1], ... in y[t], or None if they die away too slowly."""
    from scipy.signal import lfilter

    psi = lfilter([1], np.append(1, -ar), np.eye(1, 2 * LONGEST_RESPONSE)[0])
    last = np.flatnonzero(np.abs(psi) > 1e-9)[-1]
    return psi[: last + 1] if last < LONGEST_RESPONSE else None


def _of_returns(own: Raw, known: Any, psi: np.ndarray, lags: int) -> Raw:
    """Add the independent term to exp(h / 2) e, and pass the sum through the mean's lags."""
    from scipy.linalg import toeplitz

    _, second, third, fourth = known.added
    variance, late = own["mean"] + second, np.pad(psi, (0, lags))
    early = np.stack([np.roll(late, k) for k in range(lags + 1)])
    raw = {"returns": variance * early @ late}
    u: Raw = {
        name: own[name] for name in ("absolute", "log_squares") if name in own and known.plain
    }
    if "third" in own:
        u["third"] = own["third"] + third
    if "squares" in own:
        extra = 4 * own["mean"] * second + fourth + 2 * second**2
        u["squares"] = np.append(own["squares"][0] + extra, own["squares"][1:])
    if "cross" in own:
        u["cross"] = own["cross"]
    if len(psi) == 1:
        return raw | u
    if not known.moments.signless:
        return raw
    # Only products in which the days pair off have a mean. Squares are correlated; signs are not.
    among, both = toeplitz(u["squares"][: len(late)]), early * late
    apart = among + variance**2
    np.fill_diagonal(apart, 0)
    squares = early**2 @ (among @ late**2) + 2 * np.sum(both @ apart * both, 1)
    cross = u["third"] * early @ late**2
    return raw | {"squares": squares, "third": cross[0], "cross": cross}
