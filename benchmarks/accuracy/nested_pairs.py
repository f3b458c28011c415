"""Does a fit ever converge below a model that it nests? Every nested pair, on short real windows.

The windows follow one another in the bundled exchange rates and in the S&P 500. A row counts those
where both fits converged, and those where the larger model's log-likelihood is the lower.
"""

import argparse
import itertools
import warnings

import numpy as np

import jaxsv
from benchmarks.common import header, row, series

SLACK = 0.05
GARCH, SV = jaxsv.GARCH, jaxsv.SV
FAMILIES = {
    "garch": [
        *(
            GARCH(kind=kind)
            for kind in ("arch", "igarch", "garch", "gjr", "tarch", "gqarch", "aparch")
        ),
        GARCH(2, 1),
        GARCH(1, 2),
        *(GARCH(errors=errors) for errors in ("t", "skew_t", "ged")),
    ],
    "sv": [
        SV(),
        SV(errors="t"),
        SV(errors="ged"),
        SV(leverage=True),
        SV(errors="t", leverage=True),
        jaxsv.SwitchingSV(),
    ],
}


def windows(days):
    whole = [jaxsv.datasets.load(name).to_numpy() for name in jaxsv.datasets.names()]
    whole.append(series()["sp500"])
    return [y[end - days : end] for y in whole for end in range(days, len(y), days)]


def loglik(model, y):
    """NaN if the series is refused, or the fit does not converge."""
    try:
        with warnings.catch_warnings(action="ignore", category=jaxsv.FitWarning):
            fit = jaxsv.fit(model, y)
    except jaxsv.InputError:
        return np.nan
    return fit.loglik if fit.converged else np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("--days", type=int, default=250)
    parser.add_argument("--every", type=int, default=1, help="take only every so many windows")
    args = parser.parse_args()
    ys = windows(args.days)[:: args.every]
    found = {model: np.array([loglik(model, y) for y in ys]) for model in FAMILIES[args.family]}
    header("Larger", "Nested", f"Both converged, of {len(ys)}", "Below", "By at most")
    for larger, nested in itertools.permutations(found, 2):
        if larger.nests(nested):
            gaps = found[nested] - found[larger]
            below = gaps[gaps > SLACK]
            row(larger, nested, np.isfinite(gaps).sum(), len(below), f"{below.max(initial=0):.2f}")


if __name__ == "__main__":
    main()
