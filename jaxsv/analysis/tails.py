"""Tail probabilities, quantiles and moments of densities on the line, from their logarithms alone.

The rule is the trapezoid in t, at the distances length * exp(t - exp(-t)) from the tail's start,
with `length` suited to the decay there. So it is as accurate far out as in the middle. The nodes
come in two halves of one size, which share a compiled program, and a light tail needs only the
near half. Everything here is NumPy, and works on Q integrals at once.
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
PROBE = 13  # the node, 0.59 lengths out, up to which the decay is measured
NEGLIGIBLE = 1e-12  # the last near node's share of the second moment, if the far ones are skipped
LEAST_REACH = 25  # and its distance in widths, as a density that fades sooner may rise again
ROUGHEST = 0.02  # the change on dropping every other node. The rule's own error is about its square
MAX_STEPS = 40
TOLERANCE = 1e-4  # of the log of a quantile's probability, before the last Newton step

Rows = Int[np.ndarray, " Q"]  # which density each integral is of
Values = Float[np.ndarray, " Q"]


class LogDensities(Protocol):
    """Numbered densities."""

    def __call__(
        self, rows: Rows, start: Values, step: Values, nodes: Float[np.ndarray, " K"]
    ) -> Float[np.ndarray, "Q K"]:
        """The logarithm of each at the points start + step * nodes."""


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
    """Below the point for `side` -1, and above it for 1. `scale` is about the density's width.

    The rule's length is `longest` widths, or less where the density decays faster.
    """
    length = longest * scale
    logs = np.full((len(rows), len(DISTANCES)), -np.inf)
    near, far = np.hsplit(logs, 2)
    near[:] = densities(rows, point, side * length, NEAR)
    rate = np.nan_to_num(near[:, 0] - near[:, PROBE], posinf=0, neginf=0) / (length * NEAR[PROBE])
    suited = scale / np.hypot(rate * scale, 1)
    if len(i := np.flatnonzero(suited < length)):
        length[i] = suited[i]
        near[i] = densities(rows[i], point[i], (side * length)[i], NEAR)
    shares = near[:, 1:] + np.log((WEIGHTS * DISTANCES**2)[1 : len(NEAR)])
    faded = shares[:, -1] < shares.max(1) + np.log(NEGLIGIBLE)
    if len(i := np.flatnonzero(~faded | (length * NEAR[-1] < LEAST_REACH * scale))):
        far[i] = densities(rows[i], point[i], (side * length)[i], FAR)
    top = logs.max(1)
    terms = WEIGHTS * np.exp(logs - top[:, None])
    factors = np.ones_like(DISTANCES), ALTERNATE, DISTANCES, DISTANCES**2
    mass, rough, first, second = (np.einsum("qk,k->q", terms, factor) for factor in factors)
    mass = np.where(np.abs(rough) <= ROUGHEST * mass, mass, np.nan)
    second = np.where(terms[:, -1] * DISTANCES[-1] ** 2 < 1e-3 * second, second, np.nan)
    distance, square = length * first / mass, length**2 * second / mass
    return Tail(top + np.log(length * mass), distance, square, logs[:, 0])


def moments(
    densities: LogDensities, rows: Rows, centre: Values, scale: Values
) -> tuple[Values, Values]:
    """The mean and the variance. NaN unless the density integrates to 1."""
    ones = np.ones(len(rows))
    below, above = (tail(densities, rows, centre, side, scale) for side in (-ones, ones))
    masses = np.exp([below.log_mass, above.log_mass])
    low, high = np.where(np.abs(masses.sum(0) - 1) < 2e-3, masses / masses.sum(0), np.nan)
    shift = high * above.distance - low * below.distance
    return centre + shift, low * below.square + high * above.square - shift**2


def lower_tail(
    densities: LogDensities, rows: Rows, chance: Values, mean: Values, deviation: Values
) -> tuple[Values, Values]:
    """The point with this probability below it, and the mean below that point. NaN on failure.

    Newton steps on the log of the probability stay within the bounds of Cantelli's inequality.
    """
    from scipy.special import ndtri

    odds = np.sqrt((1 - chance) / chance)
    point = mean + deviation * ndtri(chance)
    low, high = mean - deviation * odds, mean + deviation / odds
    shortfall, miss = np.full((2, len(rows)), np.inf)
    for _ in range(MAX_STEPS):
        if not len(i := np.flatnonzero(np.abs(miss) > TOLERANCE)):
            break
        # The density decays quickly at a low quantile, so a short rule saves a second evaluation.
        below = tail(densities, rows[i], point[i], -np.ones(len(i)), deviation[i], longest=0.25)
        miss[i] = below.log_mass - np.log(chance[i])
        low[i], high[i] = np.where(miss[i] > 0, (low[i], point[i]), (point[i], high[i]))
        newton = point[i] - miss[i] * np.exp(below.log_mass - below.log_density)
        # To first order in the miss, the mean of the tail moves towards the point.
        shortfall[i] = point[i] - below.distance * np.exp(miss[i])
        inside = (newton >= low[i]) & (newton <= high[i])
        point[i] = np.where(inside, newton, (low[i] + high[i]) / 2)
    found = np.where(np.abs(miss) <= TOLERANCE, 1, np.nan)
    return found * point, found * shortfall
