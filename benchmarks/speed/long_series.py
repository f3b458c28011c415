"""Time and memory of the exact likelihood as the series grows, and a fit of a million returns.

Each length has a process of its own. Memory is its peak, with the interpreter's.
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np

import jaxsv
from benchmarks.common import header, row

MODEL, PARAMS = jaxsv.SV(mean="zero"), {"mu": -0.9, "phi": 0.97, "sigma": 0.15}


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def measure(task, days):
    y = jaxsv.simulate(MODEL, PARAMS, days).returns
    if task == "fit":
        fit, first = timed(lambda: jaxsv.fit(MODEL, y))
        z = [(fit.params[name] - x) / fit.std_errors[name] for name, x in PARAMS.items()]
        warm = f"converged {fit.converged}, largest z {np.abs(z).max():.2f}"
    else:
        first, *later = (timed(lambda: jaxsv.loglik(MODEL, PARAMS, y))[1] for _ in range(10))
        warm = np.median(later)
    row(task, f"{days:,}", first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs=2, metavar=("loglik|fit", "DAYS"))
    if only := parser.parse_args().only:
        return measure(only[0], int(only[1]))
    header("Task", "Returns", "First call, CPU s", "Warm", "Peak MB")
    for task, days in ("loglik", 30_000), ("loglik", 300_000), ("fit", 1_000_000):
        subprocess.run([sys.executable, "-m", __spec__.name, "--only", task, str(days)], check=True)


if __name__ == "__main__":
    main()
