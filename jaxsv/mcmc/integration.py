"""The posterior density of the parameters alone, with the path integrated out.

Each value is exact, or the log of an unbiased estimate. Either keeps a Metropolis chain exact
(Andrieu and Roberts, 2009), so a position is handed down until one way works:

1. a fast form of quadrature that serves the neighbourhood of the mode;
2. the engine itself, with its refinements;
3. a bootstrap particle filter, which needs no mode.

A position far below the mode can need an enormous grid for a weight of nearly nothing. It goes past
the first way only with a probability p that a cheap approximation sets, and is then divided by p.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsv.backend.batching import in_batches, likelihoods_at_once
from jaxsv.backend.control import is_traced, when
from jaxsv.backend.devices import accelerator, running_on
from jaxsv.backend.programs import heavy, program
from jaxsv.backend.threads import on_all_cores
from jaxsv.engines.base import DrawsPaths, Engine, HasLocalForms, LocalLikelihood
from jaxsv.engines.particle.engine import Particle
from jaxsv.engines.quadrature import Quadrature
from jaxsv.engines.registry import choose_engine
from jaxsv.engines.results import States
from jaxsv.mcmc.modes import approximate_density, params_at
from jaxsv.mcmc.target import Position, Target

TOLERANCE = 5e-3  # of the estimated error of a log-likelihood
GRIDS = 5  # of quadrature's sizes, the smallest so many are tried
TRACED_GRIDS = 4  # under a transformation each compiles, needed or not
IMPORTANCE_DRAWS = 64
PARTICLES = 256, 4096  # the first try, and the most
BEST_VARIANCE = 1.0  # of the estimate (Pitt, Silva, Giordani and Kohn, 2012)
NEGLIGIBLE = 20.0  # this far below the mode, and one more for each parameter, p falls below 1
HANDED_DOWN = 0.08  # the share of positions above which the next fast form is worth its cost
SHORT = 1024  # days; up to here the posterior is wide, so the sturdiest fast form is the cheapest
MIN_GPU_BATCH = 16  # positions; fewer are left to the CPU
BACKUP = Particle(proposal="bootstrap")
AUDITED, NOISE_DRAWS = 3, 24


class Integrator(NamedTuple):
    """The ways to get a density, as a pytree."""

    engine: Engine
    fast: tuple[tuple[LocalLikelihood, Any], ...] = ()  # with their centres, the cheapest first
    cutoff: Any = -np.inf  # of the approximate density, below which p < 1

    @property
    def common(self) -> bool:
        """Whether positions that share a key share most of their noise."""
        return self.engine.simulated and self.engine.search.smooth


def best_engine(target: Target) -> Engine:
    """The most accurate engine for the model, in a form that is exact or unbiased."""
    name = choose_engine(target.model, "auto", {}).name
    options: dict[str, Any] = {
        "quadrature": {"tolerance": TOLERANCE},
        "eis": {"draws": IMPORTANCE_DRAWS},
        "particle": {"particles": PARTICLES[0]},
    }
    engine = choose_engine(target.model, name, options.get(name, {}))
    return engine.smallest(target.model, GRIDS) if isinstance(engine, Quadrature) else engine


def for_tracing(engine: Engine, target: Target) -> Engine:
    """The same engine, with few grid sizes if it has any."""
    return engine.smallest(target.model, TRACED_GRIDS) if isinstance(engine, Quadrature) else engine


def _has_backup(engine: Engine, target: Target) -> bool:
    return not (isinstance(engine, Particle) or BACKUP.unsupported_reason(target.model))


def centred(engine: Engine, target: Target, mode: Position, key: PRNGKeyArray) -> Integrator:
    """An integrator for the positions around a mode."""
    if not isinstance(engine, HasLocalForms):
        return Integrator(engine)
    fast = tuple(engine.local_forms(target.model, params_at(target, mode), target.data))
    if fast and fast[0][0].batch > 1 and len(target.data.y) <= SHORT:
        fast = fast[-1:]
    cutoff = approximate_density(target, mode, key) - NEGLIGIBLE - target.size
    return Integrator(engine, fast, np.nan_to_num(cutoff, nan=-np.inf))


def side_by_side(integrator: Integrator) -> bool:
    """Whether many densities at once cost little more than one."""
    return bool(integrator.fast) and integrator.fast[0][0].batch > 1


def spare(integrator: Integrator, target: Target) -> int:
    """How many densities may be spent in place of one. They are cheap on a short series."""
    return 3 if side_by_side(integrator) and len(target.data.y) <= SHORT else 1


def noise(integrator: Integrator, target: Target, at: Position, key: PRNGKeyArray) -> float:
    """The variance of the log-density at one position. Infinite if it cannot be computed."""
    values = densities(integrator, target, np.tile(at, (NOISE_DRAWS, 1)), _split(key))[0]
    return float(np.var(values, ddof=1)) if np.isfinite(values).all() else np.inf


def sized(integrator: Integrator, variance: float) -> Integrator:
    """With as many particles as are best, given the variance that its own number leaves."""
    engine: Any = integrator.engine
    wanted = np.clip(engine.particles * variance / BEST_VARIANCE, *PARTICLES)
    count = 2 ** round(np.log2(wanted))
    return integrator._replace(engine=dataclasses.replace(engine, particles=count))


def reviewed(
    integrator: Integrator,
    target: Target,
    x: Any,
    keys: Array,
    found: Any,
    log_q: Any,
    share: float,
) -> Integrator:
    """Drop a fast form that hands too much down, and all of them if they disagree with the engine.

    `found` are the densities at `x`, drawn from exp(log_q). The check is made where they are least,
    short of negligible, and where their weights are greatest, as an overstated one's would be.
    """
    if not integrator.fast:
        return integrator
    counts = np.flatnonzero(found > np.max(found, initial=-np.inf, where=~np.isnan(found)) - 10)
    orders = (counts[np.argsort(values[counts])][:AUDITED] for values in (found, log_q - found))
    audited = np.union1d(*orders)
    exact = on_all_cores(partial(_one, integrator.engine, target, x, keys), audited.tolist())
    if (np.abs(exact - found[audited]) > 4 * TOLERANCE).any():
        return integrator._replace(fast=())
    worth = share > HANDED_DOWN and len(integrator.fast) > 1 and side_by_side(integrator)
    return integrator._replace(fast=integrator.fast[1:]) if worth else integrator


def densities(
    integrator: Integrator, target: Target, x: Float[Any, "n p"], keys: PRNGKeyArray
) -> tuple[Float[Any, " n"], float]:
    """The log of prior times likelihood, NaN on failure; and the share that was handed down."""
    if is_traced((target, x, keys)):
        return jax.lax.map(lambda one: _traced(integrator.engine, target, *one), (x, keys)), 0.0
    x, values = np.asarray(x), np.full(len(x), np.nan, x.dtype)
    for fast, centre in integrator.fast:
        if len(left := np.flatnonzero(np.isnan(values))):
            values[left] = _fast_densities(fast, target, centre, x[left])
        if fast.batch > 1:  # the next would compute a whole batch for the sake of a few
            break
    handed_down = np.flatnonzero(np.isnan(values))
    found = on_all_cores(partial(_slow_density, integrator, target, x, keys), handed_down.tolist())
    values[handed_down] = [-np.inf if value is None else value for value in found]
    return values, sum(value is not None for value in found) / len(x)


def _slow_density(
    integrator: Integrator, target: Target, x: Float[np.ndarray, "n p"], keys: PRNGKeyArray, i: int
) -> float | None:
    """The log-density at x[i] by the engine or its backup, or None if it is skipped at random."""
    log_chance = 0.0
    if integrator.cutoff > -np.inf:
        key, log_uniform = _lottery(keys, i)
        log_chance = np.fmin(approximate_density(target, x[i], key) - integrator.cutoff, 0)
        if float(log_uniform) >= log_chance:
            return None
    value = _one(integrator.engine, target, x, keys, i)
    if np.isnan(value) and _has_backup(integrator.engine, target):
        value = _one(BACKUP, target, x, keys, i)
    return value - log_chance


def _fast_densities(
    fast: LocalLikelihood, target: Target, centre: Any, x: Float[np.ndarray, "n p"]
) -> Float[np.ndarray, " n"]:
    """The log-densities by one fast form: on a GPU if there are enough, and else on all cores."""

    def run(some: list[Position]) -> Float[Array, " batch"]:
        return _batch(fast, target, centre, np.stack(some))  # type: ignore[arg-type]

    if len(x) >= MIN_GPU_BATCH and (size := likelihoods_at_once(len(target.data.y))):
        with running_on(accelerator()):
            return np.asarray(in_batches(run, list(x), size))
    parts = [list(x[start : start + fast.batch]) for start in range(0, len(x), fast.batch)]
    return np.concatenate(on_all_cores(partial(in_batches, run, size=fast.batch), parts))


def paths(integrator: Integrator, target: Target, at: Position, key: PRNGKeyArray) -> States:
    """Paths to go with a position whose density was computed under `key`."""
    problem = target.model, params_at(target, at), target.data, key
    assert isinstance(integrator.engine, DrawsPaths)  # as is every engine that "auto" picks
    states = integrator.engine.drawn(*problem)
    failed = np.isnan(np.asarray(states.h)[0, 0])
    return BACKUP.drawn(*problem) if failed and _has_backup(integrator.engine, target) else states


def _one(engine: Engine, target: Target, x: Any, keys: Array, i: Any) -> float:
    params, key, log_prior = _problem(target, x[i], keys, i)
    if not np.isfinite(log_prior := float(log_prior)):
        return -np.inf
    return log_prior + float(engine.likelihood(target.model, params, target.data, key).value)


def _traced(engine: Engine, target: Target, at: Position, key: PRNGKeyArray) -> Array:
    problem = target.model, target.params(at), target.data, key
    value = for_tracing(engine, target).likelihood(*problem).value
    if not engine.simulated and _has_backup(engine, target):
        value = when(jnp.isnan(value), lambda _: BACKUP.likelihood(*problem).value, value)
    return target.weighed(at, value)


@program
def _split(key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.split(key, NOISE_DRAWS)


@program
def _problem(target: Target, at: Position, keys: Array, i: Any) -> Any:
    return target.params(at), keys[i], target.log_prior(at)


@program
def _lottery(keys: Array, i: Any) -> tuple[Array, Array]:
    return keys[i], jnp.log(jax.random.uniform(jax.random.fold_in(keys[i], 2**31 - 3)))


@program
@heavy
def _batch(fast: LocalLikelihood, target: Target, centre: Any, x: Float[Array, "batch p"]) -> Array:
    def one(at: Position) -> Array:
        value, error, _ = fast.evaluate(target.model, target.params(at), target.data, centre)
        sound = (error <= TOLERANCE) & jnp.isfinite(value)
        return target.weighed(at, jnp.where(sound, value, jnp.nan))

    return one(x[0])[None] if len(x) == 1 else jax.vmap(one)(x)
