"""Tail probabilities, quantiles and moments of univariate densities, from their logarithms alone.

The integral of a density f beyond a point a uses a double-exponential change of variable (Takahasi
and Mori, 1974),

    x = a +- length * exp(t - exp(-t)),

and the trapezoid rule in t. `length` is chosen to match the rate at which f decays at a, so the
rule is as accurate far out in a tail as near the centre.

The nodes are split into a near and a far half of equal size, which share a compiled program. A
light tail needs only the near half. Everything here is NumPy, and works on Q integrals at once.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

STEP = 0.25
_T = np.arange(-12, 52) * STEP
DISTANCES = np.exp(_T - np.exp(-_T))
WEIGHTS = STEP * DISTANCES * (1 + np.exp(-_T))
ALTERNATE = (-1.0) ** np.arange(len(_T))
DISTANCES[0] = 0  # in place of 1e-10, so that the first node gives the density at the start
NEAR, FAR = np.split(DISTANCES, 2)
PROBE = 13  # the rate of decay is measured up to this node, which lies 0.59 lengths out
# The far nodes are skipped if the last near node has a NEGLIGIBLE share of the second moment and
# lies at least LEAST_REACH times `scale` out. A density that fades sooner may rise again.
NEGLIGIBLE = 1e-12
LEAST_REACH = 25
# The largest relative change allowed on dropping every other node. The error is about its square.
ROUGHEST = 0.02
MAX_STEPS = 40
TOLERANCE = 1e-4  # of the log of a quantile's probability, before the last Newton step

Rows = Int[np.ndarray, " Q"]  # the density that each integral belongs to
Values = Float[np.ndarray, " Q"]


class LogDensities(Protocol):
    """A collection of densities, numbered by row."""

    def __call__(
        self, rows: Rows, start: Values, step: Values, nodes: Float[np.ndarray, " K"]
    ) -> Float[np.ndarray, "Q K"]:
        """The logarithm of each density in `rows`, at the points start + step * nodes."""


class Tail(NamedTuple):
    """The part of a distribution beyond a point. It is NaN where the rule cannot resolve it."""

    log_mass: Values
    distance: Values  # its mean distance from the point
    square: Values  # its mean squared distance
    log_density: Values  # at the point


def tail(
    densities: LogDensities,
    rows: Rows,
    point: Values,
    side: Values,
    scale: Values,
    longest: float = 0.5,
) -> Tail:
    """Integrate each density below `point` where `side` is -1, and above it where `side` is 1.

    `scale` is roughly the density's standard deviation. The rule's length is `longest * scale`, or
    less where the density decays faster.
    """
    length = longest * scale
    logs = np.full((len(rows), len(DISTANCES)), -np.inf)
    near, far = np.hsplit(logs, 2)
    near[:] = densities(rows, point, side * length, NEAR)
    rate = np.nan_to_num(near[:, 0] - near[:, PROBE], posinf=0, neginf=0) / (length * NEAR[PROBE])
    matched = scale / np.hypot(rate * scale, 1)
    if len(i := np.flatnonzero(matched < length)):
        length[i] = matched[i]
        near[i] = densities(rows[i], point[i], (side * length)[i], NEAR)
    shares = near[:, 1:] + np.log((WEIGHTS * DISTANCES**2)[1 : len(NEAR)])
    faded = shares[:, -1] < shares.max(1) + np.log(NEGLIGIBLE)
    if len(i := np.flatnonzero(~faded | (length * NEAR[-1] < LEAST_REACH * scale))):
        far[i] = densities(rows[i], point[i], (side * length)[i], FAR)
    largest = logs.max(1)
    terms = WEIGHTS * np.exp(logs - largest[:, None])
    factors = np.ones_like(DISTANCES), ALTERNATE, DISTANCES, DISTANCES**2
    mass, roughness, first, second = (np.einsum("qk,k->q", terms, factor) for factor in factors)
    mass = np.where(np.abs(roughness) <= ROUGHEST * mass, mass, np.nan)
    second = np.where(terms[:, -1] * DISTANCES[-1] ** 2 < 1e-3 * second, second, np.nan)
    distance, square = length * first / mass, length**2 * second / mass
    return Tail(largest + np.log(length * mass), distance, square, logs[:, 0])


def moments(
    densities: LogDensities, rows: Rows, centre: Values, scale: Values
) -> tuple[Values, Values]:
    """The mean and the variance of each density. They are NaN unless it integrates to 1."""
    ones = np.ones(len(rows))
    below, above = (tail(densities, rows, centre, side, scale) for side in (-ones, ones))
    masses = np.exp([below.log_mass, above.log_mass])
    low, high = np.where(np.abs(masses.sum(0) - 1) < 2e-3, masses / masses.sum(0), np.nan)
    shift = high * above.distance - low * below.distance
    return centre + shift, low * below.square + high * above.square - shift**2


def lower_tail(
    densities: LogDensities, rows: Rows, probability: Values, mean: Values, sd: Values
) -> tuple[Values, Values]:
    """The quantile with this `probability` below it, and the mean below that quantile.

    The quantile is found by Newton steps on the log of the probability. They are safeguarded by
    bisection, within a bracket that starts from Cantelli's inequality. A failure gives NaN.
    """
    from scipy.special import ndtri

    odds = np.sqrt((1 - probability) / probability)
    point = mean + sd * ndtri(probability)
    low, high = mean - sd * odds, mean + sd / odds
    shortfall, error = np.full((2, len(rows)), np.inf)
    for _ in range(MAX_STEPS):
        if not len(i := np.flatnonzero(np.abs(error) > TOLERANCE)):
            break
        # The density decays quickly at a low quantile, so a short rule saves a second evaluation.
        below = tail(densities, rows[i], point[i], -np.ones(len(i)), sd[i], longest=0.25)
        error[i] = below.log_mass - np.log(probability[i])
        low[i], high[i] = np.where(error[i] > 0, (low[i], point[i]), (point[i], high[i]))
        newton = point[i] - error[i] * np.exp(below.log_mass - below.log_density)
        # This corrects the mean of the tail to first order in the remaining error.
        shortfall[i] = point[i] - below.distance * np.exp(error[i])
        inside = (newton >= low[i]) & (newton <= high[i])
        point[i] = np.where(inside, newton, (low[i] + high[i]) / 2)
    converged = np.where(np.abs(error) <= TOLERANCE, 1, np.nan)
    return converged * point, converged * shortfall
