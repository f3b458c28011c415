"""Effective draws of the worst parameter for each CPU second, beside stochvol and NumPyro.

Every sampler runs at its defaults, warm-up included, and is measured by the same bulk effective
sample size. The rivals take turns, and a rate is the median over rounds with different seeds.
"""

import argparse
import resource
import statistics
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxsv
from benchmarks.common import header, row, series, start_peer, time_peer
from jaxsv.mcmc.convergence import mixing

MODELS = {"basic": {}, "t": {"errors": "t"}, "leverage": {"leverage": True}}
TARGETS = {"basic": 15, "t": 10, "leverage": 10}
OTHERS = "single_move", "mixture", "block", "nuts", "nuts_joint", "pmmh", "numpyro"
DRAWS = {"pmmh": 150}  # of each chain, where the default would take a quarter of an hour


def worst(draws):
    return min(mixing(np.asarray(chains)).ess_bulk for chains in draws)


def ours(method, name, y, draws, seed):
    model, start = jaxsv.SV(mean="zero", **MODELS[name]), time.process_time()
    post = jaxsv.sample(model, y, method=method, key=seed, draws=draws, progress=False)
    return time.process_time() - start, worst(post.draws.values())


def stochvol(peer, name, y, seed):
    with tempfile.TemporaryDirectory() as folder:
        returns, draws = Path(folder, "returns.txt"), Path(folder, "draws.txt")
        np.savetxt(returns, y)
        return time_peer(peer, returns, name, seed, draws), worst(np.loadtxt(draws).T[:, None])


def numpyro_nuts(y):
    """One chain of the basic model, non-centred, as a program that compiles once."""
    import numpyro
    from numpyro import distributions as distributions
    from numpyro.infer import MCMC, NUTS

    def model():
        mu = numpyro.sample("mu", distributions.Normal(np.log(y.var()), 100))
        phi = 2 * numpyro.sample("half_phi", distributions.Beta(5, 1.5)) - 1
        sigma = numpyro.sample("sigma", distributions.HalfNormal(1))
        shocks = sigma * numpyro.sample("shocks", distributions.Normal().expand([len(y)]))
        shocks = shocks.at[0].divide((1 - phi**2) ** 0.5)
        _, h = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)
        numpyro.sample("y", distributions.Normal(0, jax.numpy.exp((mu + h) / 2)), obs=y)

    @jax.jit
    def chain(key):
        run = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
        run.run(key)
        return [run.get_samples(True)[name] for name in ("mu", "half_phi", "sigma")]

    def timed(seed):
        with jax.enable_x64(True):
            start = time.process_time()
            draws = jax.block_until_ready(chain(jax.random.key(seed)))
            return time.process_time() - start, worst(draws)

    return timed


def compare(label, y, name, peer, args):
    rivals = {"stochvol": partial(stochvol, peer, name, y)} if peer else {}
    first = dict.fromkeys(rivals, "")
    for method in ("auto", *args.others):
        if method == "numpyro":
            if name == "basic":
                rivals[method] = numpyro_nuts(y)
                first[method] = rivals[method](0)[0]
        elif (method, name) != ("single_move", "leverage"):
            first[method] = ours(method, name, y, 1, 0)[0]
            rivals[method] = partial(ours, method, name, y, DRAWS.get(method, 1000))
    runs = [
        {method: run(seed + 1) for method, run in rivals.items()} for seed in range(args.rounds)
    ]
    rates = {who: statistics.median(run[who][1] / run[who][0] for run in runs) for who in rivals}
    for method, rate in rates.items():
        seconds, size = np.median([run[method] for run in runs], axis=0)
        ratio = rate / rates["stochvol"] if peer else ""
        target = TARGETS[name] if method == "auto" else ""
        row(label, name, method, first[method], seconds, size, rate, ratio, target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--series", nargs="+", choices=series(), default=list(series()))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--others", nargs="*", choices=OTHERS, default=(), help="alone: all")
    args, peer = parser.parse_args(), start_peer("stochvol")
    args.others = OTHERS if args.others == [] else args.others
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    columns = "First call", "Seconds", "Effective draws", "Each second", "Ratio", "Target"
    header("Series", "Model", "Sampler", *columns)
    for label in args.series:
        for name in args.models:
            compare(label, series()[label], name, peer, args)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    if peer:
        peer.communicate()


if __name__ == "__main__":
    main()
