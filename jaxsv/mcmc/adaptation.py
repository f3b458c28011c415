"""Adaptive importance sampling: rounds of independent draws, each followed by a better proposal.

Recent rounds are pooled, with weights against the mixture of their proposals (Cornuet, Marin, Mira
and Robert, 2012). While a few weights dominate, the fit is to tempered ones.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.programs import program
from jaxsv.core.spec import Count
from jaxsv.mcmc import proposal as proposals
from jaxsv.mcmc.base import Report
from jaxsv.mcmc.integration import Integrator, densities, reviewed, spare
from jaxsv.mcmc.modes import Mode
from jaxsv.mcmc.proposal import COMPONENTS, Proposal
from jaxsv.mcmc.target import Target
from jaxsv.numerics.keys import fold, repeated

POOLED = 6  # rounds
FEWEST_ROUNDS, PATIENCE, MOST_ROUNDS = 3, 4, 20
FAIR, GOOD = 0.7, 0.85  # the shares of effective draws in the last two rounds at which to stop
EXPLORATION = 0.4  # the defensive share in these rounds, which must see the tails
NEGLIGIBLE_MODE = 12.0


class Adapted(NamedTuple):
    """A fitted proposal, and the weighted points that it was fitted to."""

    proposal: Proposal
    integrator: Integrator
    positions: Float[Any, "n p"]
    weights: Float[Any, " n"]  # they sum to 1; NaN if no density could be computed
    efficiency: float  # the share of effective draws in the last rounds, before they were fitted to


class _Round(NamedTuple):
    proposal: Proposal
    positions: Float[Any, "n p"]
    values: Float[Any, " n"]


@program
def propose(proposal: Proposal, count: Count, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """Positions, their log-densities under the proposal, and a key for each."""
    keys = jax.random.split(key, (2, count.value))
    positions = jax.vmap(proposals.draw, (None, 0))(proposal, keys[0])
    return positions, proposals.log_density(proposal, positions), keys[1]


def _effective_share(log_weights: Float[Any, " n"]) -> float:
    """The effective number of draws, over their number."""
    weights = _normalised(log_weights)
    return float(np.nan_to_num(1 / (len(weights) * weights @ weights)))


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(top := log_weights.max()):
        return np.full_like(log_weights, np.nan)
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def first_proposal(target: Target, modes: list[Mode]) -> Proposal:
    """A component for each distinct mode. Spare ones go to either side of the heaviest."""
    distinct = [modes[0]]
    for mode in modes[1:]:
        apart = [(mode.position - seen.position, seen.covariance) for seen in distinct]
        new = all(gap @ np.linalg.solve(covariance, gap) > 4 for gap, covariance in apart)
        if new and not mode.log_mass < modes[0].log_mass - NEGLIGIBLE_MODE:
            distinct.append(mode)
    # The scale of a location depends on persistence and the like, so locations come last.
    free = [box is None for _, domain in target.layout.items for box in domain.boxes]
    order, (centre, covariance, _) = np.argsort(free, kind="stable").astype(np.int32), modes[0]
    step = 0.6 * covariance[order[0]] / np.sqrt(covariance[order[0], order[0]])
    flanks = [modes[0]._replace(position=centre + side * step) for side in (1, -1)]
    means, covariances, _ = map(np.array, zip(*(distinct + flanks)[:COMPONENTS], strict=True))
    even = np.full(COMPONENTS, 1 / COMPONENTS)
    return proposals.from_gaussians(order, even, means, covariances)


def adapt(
    integrator: Integrator, target: Target, proposal: Proposal, key: PRNGKeyArray, report: Report
) -> Adapted:
    """Run rounds until the proposal is good, or has stopped improving."""
    extra, rounds = spare(integrator, target), list[_Round]()
    count = Count(value=32 * max(4, target.size) * extra)
    shares: list[float] = []
    for index in range(MOST_ROUNDS):
        wide = proposal._replace(defence=np.asarray(EXPLORATION, proposal.mean.dtype))
        *drawn, keys = propose(wide, count, fold(key, index))
        positions, log_g = map(np.asarray, drawn)
        keys = repeated(key, keys) if integrator.common else keys
        values, slow = densities(integrator, target, positions, keys)
        share = slow * (index > 0) / 2  # these draws stray about twice as often as later ones
        integrator = reviewed(integrator, target, positions, keys, values, log_g, share)
        values = np.where(np.isnan(values), -np.inf, values)
        shares.append(_efficiency(proposal, positions, values, log_g))
        rounds = [*rounds, _Round(wide, positions, values)][-POOLED:]
        proposal, points, weights, tempered = _refit(proposal, rounds)
        report(1 - 0.7 ** (index + 1))
        stalled = index >= 2 * PATIENCE and max(shares[-PATIENCE:]) < 1.1 * max(shares[:-PATIENCE])
        good = index + 2 >= FEWEST_ROUNDS + extra and shares[-2] > FAIR and shares[-1] > GOOD
        if good or (stalled and not tempered) or np.isnan(weights).any():
            break
    efficiency = shares[-1] if good else float(np.mean(shares[-PATIENCE:]))
    return Adapted(proposal, integrator, points, weights, efficiency)


def _efficiency(proposal: Proposal, positions: Any, values: Any, log_drawn: Any) -> float:
    """The share of effective draws that a proposal would have, from draws of another."""
    if not np.isfinite(values.max()):
        return 0.0
    total = np.logaddexp.reduce
    log_q = total(np.asarray(proposals.log_components(proposal, positions)))
    spent = total(2 * values - log_q - log_drawn) + total(log_q - log_drawn)
    return float(np.exp(2 * total(values - log_drawn) - spent))


def _refit(proposal: Proposal, rounds: list[_Round]) -> tuple[Proposal, Any, Any, bool]:
    """The new proposal, the pooled points with their weights, and whether it took tempering."""
    positions, values = (np.concatenate(part) for part in list(zip(*rounds, strict=True))[1:])
    count, p = positions.shape
    rows = np.resize(positions, (POOLED * count // len(rounds), p))  # one shape, so one program
    parts = [np.asarray(proposals.log_components(one.proposal, rows))[:, :count] for one in rounds]
    log_drawn = np.logaddexp.reduce(np.concatenate(parts))
    log_weights = values - log_drawn
    if np.isnan(full := _normalised(log_weights)).any():
        return proposal, positions, full, False
    power = 1.0
    while power > 1e-6 and _effective_share(power * log_weights) * count < 5 * p + 10:
        power *= 0.7
    weights = _normalised(power * log_weights)
    memberships = np.exp(parts[-1] - np.logaddexp.reduce(parts[-1]))
    start = _moments(proposal, positions, weights * memberships)
    idle = 0, len(rows) - count
    fitted = proposals.fit(
        start, rows, np.pad(weights, idle), np.pad(log_drawn, idle, constant_values=np.inf)
    )
    sound = all(np.isfinite(np.asarray(part)).all() for part in fitted.shape)
    return fitted if sound else start, positions, full, power < 1


def _moments(proposal: Proposal, positions: Any, shares: Float[Any, "K n"]) -> Proposal:
    """Normal components with the moments of their shares, drawn a little to the old ones."""
    order, old_mean, root = (np.asarray(part) for part in proposal[:3])
    back = np.argsort(order)
    old_mean, old = old_mean[:, back], (root @ root.mT)[:, back][:, :, back]
    masses = shares.sum(1) + 1e-100
    own = shares / masses[:, None]
    effective = masses / np.sum(shares.sum(0) ** 2)
    trust = effective / (effective + len(order) + 2)
    means = old_mean + trust[:, None] * (own @ positions - old_mean)
    away = positions - means[:, None]
    covariances = old + trust[:, None, None] * ((own[:, :, None] * away).mT @ away - old)
    weights = masses + 0.02
    return proposals.from_gaussians(order, weights / weights.sum(), means, covariances)
