"""CPU time with and without each optimisation that relies on the internals of JAX or Python.

Each job is compiled both ways in one process, and the two versions are then timed in turn. Name
some of the optimisations to measure only those.
"""

import collections
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxsv
from benchmarks.common import header, row
from jaxsv.backend import fusion, options, threefry

DAYS, ROUNDS = 1000, 5

# The function that holds each optimisation, what replaces it, and the jobs that it serves.
OPTIMISATIONS = {
    "kernel": (options.excludes_library, lambda options: False, ["basic fit", "leverage fit"]),
    "fusion": (
        fusion.materialised,
        lambda values, anchor: values,
        ["mixture sampler", "factor sampler", "Wishart filter"],
    ),
    "threefry": (
        threefry.draw_fused,
        lambda draw, key: draw(key),
        ["particle filter", "single-move sampler"],
    ),
    "gamma": (threefry._has_gamma, lambda jaxpr: False, ["t-leverage particle filter"]),
}

removed = jax.make_user_context(None)  # the optimisation to leave out; a change retraces
replaced = collections.Counter()


def make_removable(name, original, substitute):
    """Put a switch in place of the function, in every module of jaxsv that has imported it."""

    def switch(*args):
        if removed.value != name:
            return original(*args)
        replaced[name] += 1
        return substitute(*args)

    for path, module in list(sys.modules.items()):
        if path.startswith("jaxsv.") and vars(module).get(original.__name__) is original:
            setattr(module, original.__name__, switch)


def jobs():
    returns = jaxsv.datasets.load("eurusd").to_numpy()
    y, panel = returns[:DAYS], returns[: 5 * DAYS].reshape(5, DAYS).T
    basic, params = jaxsv.SV(mean="zero"), {"mu": -0.9, "phi": 0.97, "sigma": 0.15}
    leveraged, shape = jaxsv.SV(mean="zero", errors="t", leverage=True), {"nu": 8.0, "rho": -0.3}
    wishart = jaxsv.WishartSV(kind="inverse", mean="zero")
    matrices = {"level": np.eye(3) / 3, "d": 0.8, "nu": 20.0}
    chain = {"chains": 1, "draws": 50, "warmup": 400, "progress": False}
    particle = {"method": "particle", "particles": 1000}
    bootstrap = particle | {"proposal": "bootstrap"}
    return {
        "basic fit": lambda: jaxsv.fit(basic, y),
        "leverage fit": lambda: jaxsv.fit(jaxsv.SV(mean="zero", leverage=True), y),
        "mixture sampler": lambda: jaxsv.sample(basic, y, method="mixture", **chain),
        "single-move sampler": lambda: jaxsv.sample(basic, y, method="single_move", **chain),
        "factor sampler": lambda: jaxsv.sample(jaxsv.FactorSV(mean="zero"), panel, thin=3, **chain),
        "Wishart filter": lambda: jaxsv.loglik(wishart, matrices, panel[:500, :3], **particle),
        "particle filter": lambda: jaxsv.loglik(basic, params, y, **bootstrap),
        "t-leverage particle filter": lambda: jaxsv.loglik(
            leveraged, params | shape, y, **bootstrap
        ),
    }


def milliseconds(job, without):
    start = time.process_time()
    with removed(without):
        job()
    return 1000 * (time.process_time() - start)


def exit_milliseconds(frozen):
    """The CPU time that the command's process takes after its work is done."""
    script = "import gc, time; from jaxsv.cli import run\n"
    script += "" if frozen else "gc.freeze = lambda: None\n"
    script += "try: run()\nfinally: print(time.process_time())"
    before = sum(os.times()[2:4])
    command = [sys.executable, "-c", script, "fit", "--dataset", "eurusd"]
    printed = subprocess.run(command, check=True, capture_output=True).stdout
    return 1000 * (sum(os.times()[2:4]) - before - float(printed.split()[-1]))


def job_times(name, job):
    replaced.clear()
    times = [[milliseconds(job, without) for without in (None, name)] for _ in range(1 + ROUNDS)]
    assert replaced[name], "the job does not use this optimisation"
    return times


def report(name, job, times):
    """Print the least times, without the first round, which compiles."""
    kept, without = np.min(times[1:], axis=0)
    row(name, job, kept, without, without / kept)


def main(names):
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    header("Optimisation", "Job", "With, ms", "Without, ms", "Ratio")
    calls = jobs()
    for name in names:
        if name == "freeze":
            times = [[exit_milliseconds(True), exit_milliseconds(False)] for _ in range(3)]
            report(name, "the command's exit", times)
            continue
        original, substitute, served = OPTIMISATIONS[name]
        make_removable(name, original, substitute)
        for job in served:
            report(name, job, job_times(name, calls[job]))


if __name__ == "__main__":
    main(sys.argv[1:] or [*OPTIMISATIONS, "freeze"])
