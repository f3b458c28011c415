"""The marginal likelihood, by importance sampling from a proposal fitted to the posterior."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsv.backend.devices import running_on_cpu
from jaxsv.backend.programs import program
from jaxsv.core.spec import Count
from jaxsv.mcmc.adaptation import propose
from jaxsv.mcmc.integration import best_engine, centred, densities
from jaxsv.mcmc.marginal import explore
from jaxsv.mcmc.modes import Mode, find_modes
from jaxsv.mcmc.target import Target
from jaxsv.numerics.keys import fold
from jaxsv.numerics.pareto import excesses, tail_shape

BATCH = 128
MOST_FAILED = 0.01
ALLOWED = 30_000  # draws of the priors within their limits, which measure the mass there


class Evidence(NamedTuple):
    """log p(y), its Monte Carlo standard error, and the tail of the weights. NaN on failure.

    `failed` counts the points whose density could not be computed, and was taken as zero.
    """

    value: float
    error: float
    pareto_k: float
    failed: int = 0


@running_on_cpu()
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
    failed = int(np.isnan(log_weights).sum())
    log_weights[np.isnan(log_weights)] = -np.inf
    if failed > MOST_FAILED * len(log_weights) or not np.isfinite(top := log_weights.max()):
        return Evidence(np.nan, np.nan, np.nan, failed)
    weights = np.exp(log_weights - top)
    error = weights.std(ddof=1) / (weights.mean() * len(weights) ** 0.5)
    share, spread = _allowed_share(target, fold(key, 2**31 - 1))
    value, shape = top + np.log(weights.mean() / share), tail_shape(excesses(weights))
    return Evidence(float(value), float(np.hypot(error, spread)), shape, failed)


def _allowed_share(target: Target, key: PRNGKeyArray) -> tuple[float, float]:
    """The part of the priors' mass that their limits leave, and the standard error of its log."""
    if not target.confined:
        return 1.0, 0.0
    kept = tried = 0
    while kept < ALLOWED and tried < 100 * ALLOWED:
        allowed = np.asarray(_allowed(target, fold(key, tried)))
        kept, tried = kept + allowed.sum(), tried + len(allowed)
    return (kept / tried, ((1 - kept / tried) / kept) ** 0.5) if kept else (np.nan, np.nan)


@program
def _allowed(target: Target, key: PRNGKeyArray) -> Bool[Array, " n"]:
    positions = jax.vmap(target.draw_unconfined)(jax.random.split(key, 8192))
    return jax.vmap(target.excess)(positions) <= 0
