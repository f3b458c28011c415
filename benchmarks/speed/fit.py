"""A warm exact fit with standard errors, beside stochvolTMB's Laplace fit, in CPU seconds.

The two take turns, so that a noisy machine slows both alike, and each figure is a median. They fit
the same model to the same demeaned returns. stochvolTMB must be built with -O2: it ships with -O0.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxsv
from benchmarks.common import series, start_peer, time_peer

MODELS = {
    "gaussian": {},
    "t": {"errors": "t"},
    "leverage": {"leverage": True},
    "t, leverage": {"errors": "t", "leverage": True},  # the peer has no such model
}
TARGETS = {"gaussian": 10, "t": 10, "leverage": 5}


def time_ours(model, y):
    start = time.process_time()
    fit = jaxsv.fit(model, y)
    spent = time.process_time() - start
    assert fit.converged
    assert np.isfinite(list(fit.std_errors.values())).all()
    return spent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"Cores: {cores}")
    peer = start_peer("stochvolTMB")
    print(
        "| Series | Model | First call | Warm | stochvolTMB | Ratio | Target |\n" + "|---" * 7 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for label, y in series().items():
            path = Path(folder) / "returns.txt"
            np.savetxt(path, y)
            for name in args.models:
                model, compared = jaxsv.SV(mean="zero", **MODELS[name]), peer and name in TARGETS
                first, ours, theirs = time_ours(model, y), [], []
                for _ in range(args.rounds + 1):
                    theirs.append(time_peer(peer, path, name) if compared else np.nan)
                    ours += [time_ours(model, y) for _ in range(3 if name in TARGETS else 1)]
                warm, other = statistics.median(ours), statistics.median(theirs[1:])
                versus = f"{other:.2f} | {other / warm:.1f}" if compared else "|"
                cells = label, name, f"{first:.1f}", f"{warm:.3f}", versus, TARGETS.get(name, "")
                print("|", " | ".join(map(str, cells)), "|", flush=True)
    if peer:
        peer.communicate()


if __name__ == "__main__":
    main()
