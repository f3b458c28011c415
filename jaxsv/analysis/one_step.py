"""Summaries of each day's return given the returns before it: moments, scores and risk."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsv.analysis import tails
from jaxsv.analysis.mixtures import Blocks, at_points, average, log_densities
from jaxsv.models.markov import Model

BLOCKS_AT_ONCE = 8192  # over all the days that are read together, which bounds the memory

ByDay = Float[np.ndarray, " R"]


class Daily(NamedTuple):
    """What is read from each day's distribution. Those that need its return are NaN without it."""

    mean: ByDay
    variance: ByDay
    log_score: ByDay
    normal_score: ByDay
    quantiles: Float[np.ndarray, "R chances"]
    shortfalls: Float[np.ndarray, "R chances"]  # the mean return below each quantile
    premium: ByDay  # the predicted mean of the in-mean term
    feedback: ByDay  # what the day's return adds to that mean
    surprise: ByDay  # the term's predicted variance


def read(
    model: Model, sets: list[Blocks], y: ByDay, chances: Float[np.ndarray, " chances"]
) -> Daily:
    """Each day's summaries, under the average of the mixtures of some sets of parameters."""
    step = max(BLOCKS_AT_ONCE // sum(blocks.weights.shape[1] for blocks in sets), 1)
    spans = (slice(start, start + step) for start in range(0, len(y), step))
    with np.errstate(all="ignore"):  # an integral that fails is NaN, which the caller reports
        parts = [_read(model, average(sets, rows), y[rows], chances) for rows in spans]
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def _read(model: Model, blocks: Blocks, y: ByDay, chances: Float[np.ndarray, " chances"]) -> Daily:
    from scipy.special import ndtri_exp

    points, mixtures = at_points(model, blocks), log_densities(model, blocks)
    rows, known = np.arange(len(y)), blocks.known[..., None]

    def expected(values: Float[np.ndarray, "R M #P"]) -> ByDay:
        return (blocks.weights * values).sum((1, 2))

    def centred(values: Float[np.ndarray, "R M #P"]) -> Float[np.ndarray, "R M #P"]:
        return values - expected(values)[:, None, None]

    if blocks.added is None:
        scale = np.exp(expected(points.h) / 2)
        mean, variance = tails.moments(mixtures, rows, expected(known), scale)
    else:
        means = known + blocks.added[..., :1]
        mean = expected(means)
        variance = expected(np.exp(points.h) + blocks.added[..., 1:] + centred(means) ** 2)
    deviation = np.sqrt(variance)

    log_score, normal_score = np.full((2, len(y)), np.nan)
    if len(seen := np.flatnonzero(~np.isnan(y))):
        side = np.where(y < mean, -1.0, 1.0)[seen]
        beyond = tails.tail(mixtures, seen, y[seen], side, deviation[seen])
        log_score[seen], normal_score[seen] = beyond.log_density, -side * ndtri_exp(beyond.log_mass)

    each, levels = np.repeat(rows, len(chances)), np.tile(chances, len(y))
    risks = tails.lower_tail(mixtures, each, levels, mean[each], deviation[each])
    quantiles, shortfalls = (x.reshape(len(y), len(chances)) for x in risks)

    premium = feedback = surprise = np.zeros(len(y))
    if (term := points.in_mean) is not None and points.log_terms is not None:
        posterior = np.exp(points.log_terms - log_score[:, None, None])
        premium, surprise = expected(term), expected(centred(term) ** 2)
        feedback = (posterior * centred(term)).sum((1, 2))
    return Daily(
        mean, variance, log_score, normal_score, quantiles, shortfalls, premium, feedback, surprise
    )
