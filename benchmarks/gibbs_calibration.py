"""Simulation-based calibration of the classical samplers.

    python benchmarks/gibbs_calibration.py [TEXT [REPLICATIONS]]

It prints a row for each case whose name holds TEXT. A sound kernel's p-value is uniform or larger,
and that of a planted bug should be near zero.
"""

import contextlib
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsv import SV
from jaxsv.estimators.mcmc.gibbs import Block, Mixture, SingleMove, mixture, scales, smoother
from jaxsv.estimators.mcmc.gibbs import parameters as moves
from jaxsv.estimators.mcmc.gibbs.sweep import Tuning
from jaxsv.estimators.mcmc.target import target_of
from jaxsv.models.data import Data
from jaxsv.models.markov import parameters_of
from sbc import p_value, ranks

DAYS = 30


class Case(NamedTuple):
    sampler: Any
    model: Any
    regressors: bool = False
    fixed: tuple = ()


def between(low, high):
    return stats.uniform(low, high - low)


def priors():
    """Proper, free of the data, and not conjugate for the state's parameters."""
    return {
        "const": stats.norm(0.0, 0.5),
        "ar": between(-0.6, 0.6),
        "mu": stats.laplace(0.0, 0.6),
        "h0": stats.laplace(0.0, 0.6),
        "phi": between(-0.3, 0.97),
        "sigma": stats.lognorm(0.4, scale=0.5),
        "rho": between(-0.9, 0.6),
        "nu": between(3.0, 12.0),
        "skew": between(-0.6, 0.6),
        "premium": stats.norm(0.0, 0.4),
        "jump_prob": between(0.02, 0.2),
        "jump_mean": stats.norm(0.0, 1.0),
        "jump_sd": between(1.0, 4.0),
        "beta_mean": stats.norm(0.0, 0.5),
        "beta_vol": stats.norm(0.0, 0.5),
    }


def zero(**options):
    return SV(mean="zero", **options)


def single(proposal, **options):
    return SingleMove(proposal=proposal, thin=1, **options)


def mixed(block=12, **options):
    return Mixture(block=block, thin=1, **options)


def blocks(block=8, **options):
    return Block(block=block, thin=1, **options)


CASES = {
    "single_move, jpr": Case(single("jpr"), zero()),
    "single_move, gaussian": Case(single("gaussian"), zero()),
    "single_move, rejection": Case(single("rejection"), zero()),
    "single_move, jpr, centred only": Case(single("jpr", interweave=False), zero()),
    "single_move, gaussian, t, regressors": Case(single("gaussian"), SV(errors="t"), True),
    "single_move, rejection, random walk": Case(single("rejection"), zero(random_walk=True)),
    "mixture": Case(mixed(), zero()),
    "mixture, one block": Case(mixed(block=200), SV()),
    "mixture, centred only": Case(mixed(interweave=False), zero()),
    "mixture, uncorrected": Case(mixed(correct=False), zero()),
    "mixture, t": Case(mixed(), zero(errors="t")),
    "mixture, leverage": Case(mixed(), zero(leverage=True)),
    "mixture, t, leverage": Case(mixed(), zero(errors="t", leverage=True)),
    "mixture, same-day leverage": Case(mixed(), zero(leverage="same_day")),
    "mixture, lag, regressors": Case(mixed(), SV(ar=1), True),
    "mixture, phi fixed": Case(mixed(), zero(), fixed=(("phi", 0.9),)),
    "block": Case(blocks(), zero()),
    "block, of 2 days, centred only": Case(blocks(2, interweave=False), zero()),
    "block, of 50 days": Case(blocks(50), zero()),
    "block, leverage, regressors": Case(blocks(), SV(leverage=True), True),
    "block, t, same-day leverage": Case(blocks(), zero(errors="t", leverage="same_day")),
    "block, skew t, in mean": Case(blocks(), zero(errors="skew_t", in_mean="volatility")),
    "block, jumps": Case(blocks(), zero(jumps=True)),
    "block, random walk, leverage": Case(blocks(), zero(random_walk=True, leverage=True)),
}


def _without_first_node(law, x, centred):
    frame = moves.hold(law, x, centred)
    return lambda law: (frame(law)[0], 0 * frame(law)[1], frame(law)[2])


def _one_degree_short(k, *rest, draw=scales.tilted_chi):
    return draw(k - 1, *rest)


def _always(key, log_ratio):
    return jnp.ones(log_ratio.shape, bool)


# The case, and what to replace with what.
BUGS = {
    "bug: no density for the first day's state": (
        "single_move, rejection",
        ("jaxsv.estimators.mcmc.gibbs.sweep.hold", _without_first_node),
    ),
    "bug: the t scale is a degree of freedom short": (
        "mixture, t",
        (f"{scales.__name__}.tilted_chi", _one_degree_short),
    ),
    "bug: every block is taken": ("block", (f"{smoother.__name__}.accepts", _always)),
    "bug: the mixture's means are off by 0.3": (
        "mixture, uncorrected",
        (f"{mixture.__name__}.MEANS", mixture.MEANS + 0.3),
    ),
}


def target_for(case):
    """A target without returns, whose last row is padding."""
    data = Data(jnp.full(DAYS + 1, jnp.nan), jnp.int32(DAYS))
    if case.regressors:
        columns = np.random.default_rng(0).normal(size=(2, DAYS + 1, 1))
        columns[:, DAYS] = 0
        data = data._replace(x_mean=jnp.asarray(columns[0]), x_vol=jnp.asarray(columns[1]))
    fixed = {name: jnp.asarray(value) for name, value in case.fixed}
    free = parameters_of(case.model, data).keys() - fixed.keys()
    return target_of(case.model, data, {name: priors()[name] for name in free}, fixed)


def calibrate(name, replications):
    """The p-value of a case's ranks, or of a planted bug's."""
    name, patch = BUGS.get(name, (name, None))
    case = CASES[name]
    with jax.enable_x64(True), mock.patch(*patch) if patch else contextlib.nullcontext():
        target = target_for(case)
        # On so few days, a warm-up would shorten the steps about this much.
        tuning = Tuning(jnp.ones(target.size), jnp.full(2, 1 / target.size))
        thin = 5 * target.size * (1 if case.sampler.interweave else 2)
        # A missing lag is replaced by its prediction, which is not how the series is simulated.
        missing = () if case.model.ar else (3,)
        found = ranks(
            case.sampler, tuning, target, replications, burn=3 * thin, thin=thin, missing=missing
        )
    return p_value(found)


def main(text="", replications=1000):
    print("| Case | p-value | Seconds |\n|---|---|---|")
    for name in CASES | BUGS:
        if text in name:
            start = time.process_time()
            p = calibrate(name, int(replications))
            print(f"| {name} | {p:.2g} | {time.process_time() - start:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
