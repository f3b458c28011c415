"""`FactorSV`'s effective draws for each CPU second beside factorstochvol's, and how a sweep scales.

`python -m benchmarks.speed.factor RATES.csv` takes a dated table of prices, such as the 23 ECB
rates of factorstochvol. Each side runs one chain with 4 factors and its own default warm-up, which
is counted. Without a file, the memory and the scaling are measured instead.
"""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsv
from benchmarks.common import header, row, start_peer, time_peer
from jaxsv.analysis.panel.labels import align_factors, reordered
from jaxsv.functional.arguments import model_and_data, posterior_of
from jaxsv.mcmc.convergence import mixing
from jaxsv.mcmc.factor import FactorGibbs
from jaxsv.runtime.settings import api_settings

FACTORS = 4
MODEL = jaxsv.FactorSV(factors=FACTORS, mean="zero")


def median_size(draws):
    return np.median([mixing(column[None]).ess_bulk for column in draws.reshape(len(draws), -1).T])


def pairs(matrices):
    return matrices[:, *np.tril_indices(matrices.shape[1], -1)]


def ours(y, draws, seed):
    start = time.process_time()
    post = jaxsv.sample(MODEL, y, chains=1, draws=draws, thin=1, key=seed, progress=False)
    spent, sets = time.process_time() - start, {name: x[0] for name, x in post.draws.items()}
    with api_settings():
        last = post._states.last.astype(float)
        found = np.asarray(jax.vmap(lambda *one: post.model.covariance(*one).matrix)(sets, last))
    deviations = np.sqrt(np.diagonal(found, 0, 1, 2))
    return spent, sets["loadings"], found / deviations[:, None] / deviations[..., None]


def theirs(peer, y, draws, seed):
    """Its loadings are relabelled as ours are, so that no switch of signs counts against it."""
    n = y.shape[1]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y"), y)
        spent = time_peer(peer, Path(folder, "y"), FACTORS, draws, seed, f"{folder}/")
        loadings = np.loadtxt(Path(folder, "loadings")).reshape(draws, FACTORS, n).mT
        correlations = np.loadtxt(Path(folder, "correlations")).reshape(draws, n, n)
    order, signs = align_factors(loadings / y.std().to_numpy()[:, None], True)
    return spent, reordered(loadings, order, (1,)) * signs[:, None], correlations


def race(y, draws, rounds):
    peer, cold = start_peer("factorstochvol"), time.process_time()
    jaxsv.sample(MODEL, y, chains=1, draws=10, thin=1, key=0, progress=False)
    print(f"The first call, with its compiling and warm-up: {time.process_time() - cold:.0f} s")
    header("Seed", "Sampler", "CPU s", "Median loading", "Median last-day correlation", "Mean gap")
    for seed in range(1, rounds + 1):
        runs = {"jaxsv": ours(y, draws, seed)}
        runs |= {"factorstochvol": theirs(peer, y, draws, seed)} if peer else {}
        rates = []
        for name, (spent, loadings, correlations) in runs.items():
            rates.append(
                np.array([median_size(loadings), median_size(pairs(correlations))]) / spent
            )
            gap = np.abs(pairs(correlations).mean(0) - pairs(runs["jaxsv"][2]).mean(0)).mean()
            row(seed, name, spent, *rates[-1], gap)
        if peer:
            row(seed, "ratio", "", *(rates[0] / rates[1]), "")


def simulated(series, days):
    ones, four = np.ones(series), np.ones(FACTORS)
    params = {"loadings": np.random.default_rng(0).normal(size=(series, FACTORS))}
    params |= {"factor_phi": 0.98 * four, "factor_sigma": 0.15 * four}
    params |= {"mu": 0 * ones, "phi": 0.95 * ones, "sigma": 0.25 * ones}
    return jaxsv.simulate(MODEL, params, days).returns


@api_settings()
def sweep_time(series, days):
    model, data = model_and_data(MODEL, simulated(series, days).to_numpy(), None, None)
    target, sampler = posterior_of(model, data, None, None), FactorGibbs(thin=1, warmup=20)
    tuning, states = sampler.warm_up(target, jax.random.key(0), 1, lambda _: None)
    start = time.process_time()
    for index in range(5):
        states = jax.block_until_ready(
            sampler.advance(target, tuning, states, jax.random.key(index))[0]
        )
    return (time.process_time() - start) / (5 * sampler.chunk(tuning))


def scaling():
    header("Series", "Days", "ms a sweep", "ns a log-variance and day")
    for series, days in (
        (25, 2500),
        (50, 2500),
        (100, 2500),
        (200, 2500),
        (25, 5000),
        (25, 20_000),
    ):
        spent = sweep_time(series, days)
        row(series, f"{days:,}", 1e3 * spent, 1e9 * spent / days / (series + FACTORS))


def memory():
    """However short the run, it keeps the default number of paths, and so has the same peak."""
    post = jaxsv.sample(MODEL, simulated(100, 2500), draws=50, thin=1, warmup=20, progress=False)
    post.covariance(), post.forecast(10).portfolio()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"100 series of 2,500 days, with every covariance and a forecast: {peak:.2f} GiB at most")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rates", nargs="?", type=Path)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    if args.rates:
        y = 100 * np.log(pd.read_csv(args.rates, index_col=0)).diff().iloc[1:]
        race(y - y.mean(), args.draws, args.rounds)
    else:
        memory()
        scaling()


if __name__ == "__main__":
    main()
