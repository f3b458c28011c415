"""Memory maps and resident memory of one process that fits many different models and lengths.

Both should level off. It needs Linux.
"""

import argparse
import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np

import jaxsv
from benchmarks.common import header, row, series
from jaxsv.backend.memory import map_count, table

ERRORS = "normal", "t", "ged"


def models(cheap):
    """Distinct models in a random order: 108 of SV unless `cheap`, and 216 of GARCH."""
    means = [{"mean": mean, "ar": ar} for mean in ("constant", "zero") for ar in range(6)]
    found = [
        jaxsv.GARCH(kind=kind, p=p, errors=errors, **mean)
        for kind, p, errors, mean in itertools.product(
            ("garch", "gjr", "egarch"), (1, 2), ERRORS, means
        )
    ]
    if not cheap:
        shapes = {}, {"leverage": True}, {"in_mean": "volatility"}
        found += [
            jaxsv.SV(errors=errors, **shape, **mean)
            for shape, errors, mean in itertools.product(shapes, ERRORS, means)
        ]
    return [found[i] for i in np.random.default_rng(0).permutation(len(found))]


def resident_megabytes():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many models")
    parser.add_argument("--every", type=int, default=10, help="models between two rows")
    parser.add_argument("--cheap", action="store_true", help="fit GARCH models alone")
    parser.add_argument("--maps", type=int, help="a smaller limit on maps, for a short run")
    args = parser.parse_args()
    table.most_maps = args.maps

    warnings.simplefilter("ignore", jaxsv.FitWarning)
    y = series()["sp500"]
    lengths = np.random.default_rng(1).permutation(np.geomspace(300, len(y), args.count))
    header("Models", "Programs held", "Maps", "Resident MB", "CPU seconds")
    for done, (model, days) in enumerate(zip(models(args.cheap), lengths, strict=False), 1):
        fit = jaxsv.fit(model, y[: int(days)])
        if fit.converged:
            fit.volatility()
        if done % args.every == 0:
            row(done, len(table), map_count(), resident_megabytes(), time.process_time())


if __name__ == "__main__":
    main()
