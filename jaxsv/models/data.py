"""A series as the engines hold it, and one day of it as a model sees it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxsv.backend.control import array_module, host, is_traced
from jaxsv.backend.padding import capacity
from jaxsv.backend.parallel import is_parallel
from jaxsv.core.types import Params

Start = dict[str, ArrayLike]  # starting values for a fit, by name


class Data(NamedTuple):
    """Returns, NaN where missing, and any regressors. Row t of those explains y[t].

    Rows from `length` on are padding: NaN in `y`, and zero in the regressors. A recursion that
    takes its start from the returns uses the first `window` rows, or all of them if that is None.
    A panel's `y` has a column for each series, or for each day a matrix of realised covariances.
    """

    y: Float[Array, " T"]
    length: Int[Array, ""]
    x_mean: Float[Array, "T a"] | None = None
    x_vol: Float[Array, "T b"] | None = None
    window: Int[Array, ""] | None = None

    @property
    def observed(self) -> Bool[Array, " T"]:
        """Which rows hold a return."""
        return ~array_module(self.y).isnan(self.y)

    @property
    def opening(self) -> Bool[Array, " T"]:
        """Which returns a recursion may take its start from."""
        if self.window is None:
            return self.observed
        xp = array_module(self.y, self.window)
        return (self.observed.T & (xp.arange(len(self.y)) < xp.asarray(self.window))).T

    @property
    def scale(self) -> Float[Array, ""]:
        """The standard deviation of the returns, or 1 if they have none. A panel has a vector."""
        y = self.unpadded().y
        xp, mean = array_module(y), observed_mean(y)
        if y.ndim == 3:
            return xp.sqrt(xp.diag(mean))
        with np.errstate(all="ignore"):
            deviation = xp.sqrt(observed_mean((y - mean) ** 2))
        return xp.where(deviation > 0, deviation, 1)

    def unpadded(self) -> "Data":
        """The first `length` rows in NumPy, for work on the host. Traced data stay as they are."""
        return self if is_traced(self) else self.head(int(np.asarray(self.length)))

    def trimmed(self) -> "Data":
        """Padded as for a computation that does not skip padding. Traced data stay as they are."""
        return self if is_traced(self) else self.head(capacity(int(self.length)))

    def head(self, rows: int) -> "Data":
        """The same series with less padding, in NumPy unless it is traced."""
        y, length, x_mean, x_vol, window = host(self)
        x_mean, x_vol = (x if x is None else x[:rows] for x in (x_mean, x_vol))
        return Data(y[:rows], length, x_mean, x_vol, window)

    def extended(self) -> "Data":
        """The same series with one more row of padding."""
        given = self.x_mean, self.x_vol
        x_mean, x_vol = (x if x is None else jnp.pad(x, ((0, 1), (0, 0))) for x in given)
        return self._replace(y=jnp.append(self.y, jnp.nan), x_mean=x_mean, x_vol=x_vol)

    @property
    def regressors(self) -> dict[str, Float[Array, "T columns"]]:
        """Those that are given, by the name of their coefficients."""
        named = {"beta_mean": self.x_mean, "beta_vol": self.x_vol}
        return {name: x for name, x in named.items() if x is not None}


def dtype_of(params: Params) -> np.dtype:
    """The floating-point type of the parameters, which a model's steps compute in."""
    return jnp.result_type(float, *params.values())


def observed_mean(values: Float[Array, "T *N"]) -> Float[Array, "*N"]:
    """The mean over the rows that are not NaN, or NaN if there are none."""
    xp = array_module(values)
    missing = xp.isnan(values)
    if xp is np and len(values) and not missing.any():
        return xp.asarray(values).sum(0) / len(values)
    with np.errstate(all="ignore"):
        return xp.where(missing, 0, values).sum(0) / (~missing).sum(0).astype(values.dtype)


def log_variance_moments(centred: Float[Array, "T *N"]) -> tuple[Array, Array]:
    """A guess at the mean and the variance of each series' h, from two absolute moments."""
    xp = array_module(centred)
    size = xp.abs(centred)
    first, half = observed_mean(size), observed_mean(xp.sqrt(size))
    # Under normal errors E|y| / (E sqrt|y|)^2 = 1.1803 exp(var(h) / 16).
    variance = xp.clip(16 * xp.log(first / half**2 / 1.1803), 0.1, 3)
    return 2 * xp.log(first) + math.log(math.pi / 2) - variance / 4, variance


def convolved(values: Float[Array, " T"], weights: Float[np.ndarray, " k"]) -> Float[Array, " n"]:
    """The full convolution. For a GPU it is a sum of shifts, which spares loading cuDNN."""
    xp, spare = array_module(values), len(weights) - 1
    if xp is np or not is_parallel():
        return xp.convolve(values, weights)
    first, *others = (w * jnp.pad(values, (lag, spare - lag)) for lag, w in enumerate(weights))
    return sum(others, first)


def leverage_moment(centred: Float[Array, " T"], days: int) -> Float[Array, ""]:
    """The mean of a return's sign times the rise in the log squares, from `days` before to after.

    The days before add nothing to its mean, but they remove the level of the volatility.
    """
    xp = array_module(centred)
    logs = xp.log(centred**2 + 0.01 * observed_mean(xp.abs(centred)) ** 2)
    logs = xp.nan_to_num(logs - observed_mean(logs))
    contrast = np.sign(np.arange(days, -days - 1, -1)).astype(logs.dtype) / days
    rise = convolved(logs, contrast)[days:][: len(logs)]
    return xp.nan_to_num(observed_mean(xp.sign(centred) * rise))


def moving_log_variance(data: Data, days: int) -> Float[Array, " T"]:
    """The log of the mean square over a centred window. NaN where half of it is missing."""
    counts = data.observed.astype(data.y.dtype)
    squares = jnp.nan_to_num(data.y - jnp.nanmean(data.y)) ** 2 + 1e-3 * data.scale**2 * counts
    total, count = (
        convolved(part, np.ones(days, part.dtype))[days // 2 :][: len(part)]
        for part in (squares, counts)
    )
    return jnp.log(total / jnp.where(count > days / 2, count, jnp.nan))


class Day(NamedTuple):
    """What a model's step may use. Engines stack days along a leading axis.

    Attributes:
        y: the return, less the part of its mean that is known beforehand (the constant, lags and
            regressors of the mean equation). A harmless stand-in if the return is missing.
        observed: false if it is missing.
        shift: what the regressors add to the log-variance.
    """

    y: Float[Array, ""]
    observed: Bool[Array, ""]
    shift: Float[Array, ""]
