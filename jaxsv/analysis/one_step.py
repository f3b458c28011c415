"""Moments, scores and risk measures of each day's one-step predictive distribution.

`mixtures` gives the density, and `tails` integrates it. The mean and the variance need no integral
if the model has a `Split`. With an in-mean term m(h), the premium of day t is E[m | y[:t]], and the
feedback is E[m | y[:t+1]] - E[m | y[:t]] (Demos, 2023).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.analysis import tails
from jaxsv.analysis.mixtures import Blocks, at_points, average, log_densities
from jaxsv.backend.independent import map_independent
from jaxsv.models.markov import Model

BLOCKS_AT_ONCE = 8192  # over all the days that are summarised together; it bounds the memory

ByDay = Float[np.ndarray, " R"]
ByPoint = Float[np.ndarray, "R M #P"]
T = TypeVar("T")


class OneStep(NamedTuple):
    """The summaries of R days. The scores and the feedback are NaN on a day without a return."""

    mean: ByDay
    variance: ByDay
    log_score: ByDay  # the log-density at the return
    normal_score: ByDay  # the standard normal quantile of the probability of a lower return
    quantiles: Float[np.ndarray, "R levels"]
    shortfalls: Float[np.ndarray, "R levels"]  # the mean return below each quantile
    premium: ByDay  # the predicted mean of the in-mean term
    feedback: ByDay  # what the day's return adds to that mean


class InMeanMoments(NamedTuple):
    """The predicted moments of the in-mean term on R days. The mean is the premium."""

    mean: ByDay
    variance: ByDay


def summarise(
    model: Model, sets: list[Blocks], y: ByDay, probabilities: Float[np.ndarray, " levels"]
) -> OneStep:
    """Summarise each day's predictive distribution, averaged over some sets of parameters.

    `sets` has the mixtures of each set, and `probabilities` are those of the lower quantiles.
    """

    def of_rows(blocks: Blocks, rows: slice) -> OneStep:
        with np.errstate(all="ignore"):  # an integral that fails is NaN, which the caller reports
            return _summarise(model, blocks, y[rows], probabilities)

    return _map_over_days(sets, of_rows)


def in_mean_moments(model: Model, sets: list[Blocks]) -> InMeanMoments:
    """Compute the one-step predictive mean and variance of each day's in-mean term.

    This costs much less than `summarise`, which also integrates the density of the return.
    """

    def of_rows(blocks: Blocks, _: slice) -> InMeanMoments:
        term = at_points(model, blocks).in_mean
        assert term is not None
        return InMeanMoments(
            _expected(blocks, term), _expected(blocks, _centred(blocks, term) ** 2)
        )

    return _map_over_days(sets, of_rows)


def _map_over_days(sets: list[Blocks], of_rows: Callable[[Blocks, slice], T]) -> T:
    """Apply `of_rows` to batches of days that fit in memory, and concatenate the results.

    Each batch's mixtures are first pooled across the sets of parameters.
    """
    step = max(BLOCKS_AT_ONCE // sum(blocks.weights.shape[1] for blocks in sets), 1)

    def from_row(start: int) -> T:
        rows = slice(start, start + step)
        return of_rows(average(sets, rows), rows)

    parts = map_independent(from_row, range(0, len(sets[0].weights), step), BLOCKS_AT_ONCE)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def _expected(blocks: Blocks, values: ByPoint) -> ByDay:
    return (blocks.weights * values).sum((1, 2))


def _centred(blocks: Blocks, values: ByPoint) -> ByPoint:
    return values - _expected(blocks, values)[:, None, None]


def _summarise(
    model: Model, blocks: Blocks, y: ByDay, probabilities: Float[np.ndarray, " levels"]
) -> OneStep:
    from scipy.special import ndtri_exp

    points, mixtures = at_points(model, blocks), log_densities(model, blocks)
    rows, known = np.arange(len(y)), blocks.known[..., None]
    expected, centred = partial(_expected, blocks), partial(_centred, blocks)

    if blocks.added is None:
        scale = np.exp(expected(points.h) / 2)
        mean, variance = tails.moments(mixtures, rows, expected(known), scale)
    else:
        means = known + blocks.added[..., :1]
        mean = expected(means)
        variance = expected(np.exp(points.h) + blocks.added[..., 1:] + centred(means) ** 2)
    sd = np.sqrt(variance)

    log_score, normal_score = np.full((2, len(y)), np.nan)
    if len(seen := np.flatnonzero(~np.isnan(y))):
        side = np.where(y < mean, -1.0, 1.0)[seen]
        beyond = tails.tail(mixtures, seen, y[seen], side, sd[seen])
        log_score[seen], normal_score[seen] = beyond.log_density, -side * ndtri_exp(beyond.log_mass)

    repeated, levels = np.repeat(rows, len(probabilities)), np.tile(probabilities, len(y))
    risks = tails.lower_tail(mixtures, repeated, levels, mean[repeated], sd[repeated])
    quantiles, shortfalls = (x.reshape(len(y), len(probabilities)) for x in risks)

    premium = feedback = np.zeros(len(y))
    if (term := points.in_mean) is not None and points.log_terms is not None:
        posterior = np.exp(points.log_terms - log_score[:, None, None])
        premium, feedback = expected(term), (posterior * centred(term)).sum((1, 2))
    return OneStep(
        mean, variance, log_score, normal_score, quantiles, shortfalls, premium, feedback
    )
