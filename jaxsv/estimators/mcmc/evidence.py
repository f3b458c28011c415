"""The marginal likelihood, by importance sampling from a proposal fitted to the posterior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxsv.estimators.mcmc.adaptation import fold, propose
from jaxsv.estimators.mcmc.base import Count
from jaxsv.estimators.mcmc.integration import best_engine, centred, densities
from jaxsv.estimators.mcmc.marginal import explore
from jaxsv.estimators.mcmc.modes import Mode, find_modes
from jaxsv.estimators.mcmc.target import Target
from jaxsv.numerics.tails import excesses, tail_shape

BATCH = 128


class Evidence(NamedTuple):
    """log p(y), its Monte Carlo standard error, and the tail of the weights. NaN on failure."""

    value: float
    error: float
    pareto_k: float


def log_evidence(
    target: Target, positions: Float[np.ndarray, "chains n p"], key: PRNGKeyArray, draws: int
) -> Evidence:
    """Average prior times likelihood over proposal, on fresh draws. `positions` start the fit."""
    points, modes = positions.reshape(-1, target.size), find_modes(target, key)
    if len(np.unique(points, axis=0)) > 10 * target.size:
        covariance = np.atleast_2d(np.cov(points.T))
        modes = [Mode(points.mean(0), covariance, modes[0].log_mass), *modes]
    integrator = centred(best_engine(target), target, modes[0].position, key)
    found = explore(integrator, target, modes, fold(key, 0), lambda _: None)
    batches = []
    for index in range(-(-draws // BATCH)):
        trials, log_q, keys = propose(found.proposal, Count(value=BATCH), fold(key, index + 1))
        batches.append(densities(found.integrator, target, trials, keys)[0] - np.asarray(log_q))
    log_weights = np.concatenate(batches)
    if not np.isfinite(top := log_weights.max()):
        return Evidence(np.nan, np.nan, np.nan)
    weights = np.exp(log_weights - top)
    error = weights.std(ddof=1) / (weights.mean() * len(weights) ** 0.5)
    return Evidence(
        float(top + np.log(weights.mean())), float(error), tail_shape(excesses(weights))
    )
