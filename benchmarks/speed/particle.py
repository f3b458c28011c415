"""The bootstrap filter beside that of `particles`, and beside EIS, in CPU seconds.

The rivals take turns, so that a noisy machine slows both alike, and each figure is a median of warm
calls. Both filters resample systematically when the effective sample size falls below a half.
"""

import argparse
import importlib.metadata
import statistics
import time
import warnings
from functools import partial

import numpy as np

import jaxsv
from benchmarks.common import row, series

MODEL = jaxsv.SV(mean="zero")
PARAMS = {"mu": -0.3, "phi": 0.98, "sigma": 0.2}
TARGETS = {1_000: 4, 10_000: 2}
DEVIATION, EIS_TARGET = 0.1, 10


def find_peer():
    try:
        import particles
        from particles import state_space_models as models
    except ImportError:
        print("particles is not installed, so there are no ratios to it.")
        return None
    print(f"Peer: particles {importlib.metadata.version('particles')}")
    model = models.StochVol(mu=PARAMS["mu"], rho=PARAMS["phi"], sigma=PARAMS["sigma"])

    def peer(y, count, key):
        np.random.seed(key)
        rule = {"resampling": "systematic", "ESSrmin": 0.5}
        run = particles.SMC(fk=models.Bootstrap(ssm=model, data=y), N=count, collect="off", **rule)
        run.run()
        return run.logLt

    return peer


def ours(y, count, key):
    options = {"particles": count, "proposal": "bootstrap", "threshold": 0.5}
    return jaxsv.loglik(MODEL, PARAMS, y, method="particle", key=key, **options)


def eis(y, count, key):
    return jaxsv.loglik(MODEL, PARAMS, y, method="eis", key=key, draws=count)


def race(rivals, rounds):
    """For each rival: the time of its first call, its median warm time, and its values."""
    times, values = np.zeros((2, len(rivals), rounds + 1))
    for key in range(rounds + 1):
        for i, rival in enumerate(rivals):
            start = time.process_time()
            values[i, key] = rival(key)
            times[i, key] = time.process_time() - start
    return [(t[0], statistics.median(t[1:]), v) for t, v in zip(times, values, strict=True)]


def against_peer(y, rounds):
    peer, exact = find_peer(), jaxsv.loglik(MODEL, PARAMS, y, method="quadrature")
    print("| Particles | First call | Warm | particles | Ratio | Target |\n" + "|---" * 6 + "|")
    for count, target in TARGETS.items():
        results = race([partial(run, y, count) for run in (ours, peer) if run], rounds)
        assert all(abs(values.mean() - exact) < 3 for *_, values in results)
        (first, warm, _), other = results[0], results[-1][1]
        row(f"{count:,}", first, warm, *((other, other / warm) if peer else ("", "")), target)


def against_eis(y, keys):
    """The variance of either falls in proportion to its work. No run is counted as shorter."""
    sizes = {"EIS": (eis, 1_024), "bootstrap": (ours, 10_000)}
    results = race([partial(run, y, count) for run, count in sizes.values()], keys)
    print(f"\n| Method | Size | First call | Warm | Deviation | Time to {DEVIATION} |")
    print("|---" * 6 + "|")
    needed = []
    for (name, (_, count)), (first, warm, values) in zip(sizes.items(), results, strict=True):
        deviation = values.std(ddof=1)
        needed.append(warm * max(1, (deviation / DEVIATION) ** 2))
        row(name, f"{count:,}", first, warm, deviation, needed[-1])
    print(f"\nEIS gets there {needed[1] / needed[0]:.0f} times sooner. Target: {EIS_TARGET}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="timings against the peer")
    parser.add_argument("--keys", type=int, default=40, help="runs behind a standard deviation")
    args, y = parser.parse_args(), series()["sp500"][:3000]
    warnings.simplefilter("ignore", jaxsv.FitWarning)  # the table shows the deviations
    against_peer(y, args.rounds)
    against_eis(y, args.keys)


if __name__ == "__main__":
    main()
