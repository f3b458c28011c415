"""Monte Carlo studies of GMM and indirect inference. Every replication is counted.

    python -m benchmarks.accuracy.moment_estimators [PATTERN [REPLICATIONS]]

A replication that did not converge, or has no standard error, counts as an interval that missed.
"""

import re
import resource
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxsv
from benchmarks.common import header, row
from jaxsv import GARCH, SV


class Study(NamedTuple):
    model: Any
    params: dict
    days: int
    options: dict
    source: Any = None  # the model behind the data, if it is not the one that is fitted


def demos(const, premium, omega, rho, sigma, kind="egarch"):
    """Demos (2023), figures 4.4 to 4.6. His omega is mu (1 - phi)."""
    params = {"const": const, "mu": 10 * omega, "phi": 0.9, "sigma": sigma, "rho": rho}
    auxiliary = GARCH(kind=kind, in_mean="volatility")
    options = {"method": "indirect", "auxiliary": auxiliary, "simulations": 200}
    return Study(
        SV(in_mean="volatility", leverage=True), params | {"premium": premium}, 3000, options
    )


BASIC = {"const": 0.03, "mu": -0.5, "phi": 0.95, "sigma": 0.25}
GMM, EMM = {"method": "gmm"}, {"method": "indirect", "hermite": 4, "simulations": 10}
T, LEVERAGE = SV(errors="t"), SV(leverage=True)
STUDIES = {
    "Demos 1": demos(0.0, 0.111, -0.1, -0.8, 0.3629),
    "Demos 2": demos(0.0, 0.04, 0.0, -0.95, 0.31623),
    "Demos 3": demos(0.07, 0.08, -0.1, -0.9, 0.3629),
    "Demos 1, GQARCH-M": demos(0.0, 0.111, -0.1, -0.8, 0.3629, "gqarch"),
    "GMM": Study(SV(), BASIC, 20_000, GMM),
    "GMM, short": Study(SV(), BASIC, 2000, GMM),
    "GMM, iterated, leverage": Study(
        LEVERAGE, BASIC | {"rho": -0.5}, 20_000, GMM | {"weights": "iterated"}
    ),
    "GMM, wrong: t errors": Study(SV(), BASIC | {"nu": 6.0}, 20_000, GMM, T),
    "EMM": Study(SV(), BASIC, 20_000, EMM),
    "EMM, wrong: t errors": Study(SV(), BASIC | {"nu": 6.0}, 20_000, EMM, T),
    "EMM, wrong: leverage": Study(SV(), BASIC | {"rho": -0.5}, 20_000, EMM, LEVERAGE),
    "Estimates": Study(
        SV(), BASIC, 3000, {"method": "indirect", "match": "estimates", "simulations": 10}
    ),
}


def replicate(study, key):
    y = jaxsv.simulate(study.source or study.model, study.params, study.days, key=key).returns
    start = time.process_time()
    fit = jaxsv.fit(study.model, y, key=key, **study.options)
    return fit, time.process_time() - start


def report(name, study, replications):
    fits, seconds = zip(*(replicate(study, key) for key in range(replications)), strict=True)
    covered = {
        part: sum(
            abs(fit.params[part] - study.params[part]) < 1.96 * fit.std_errors[part] for fit in fits
        )
        for part in study.model.parameters
    }
    least = min(covered, key=covered.get)
    cells = (
        sum(fit.converged for fit in fits),
        sum(bool(fit.at_bound) for fit in fits),
        "" if study.source else f"{covered[least]} (`{least}`) to {max(covered.values())}",
        sum(fit.j_test.pvalue < 0.05 for fit in fits) if fits[0].j_test.df else "",
    )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    row(name, replications, *cells, seconds[0], np.median(seconds[1:]), max(seconds[1:]), memory)


def main(pattern="", replications=100):
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    counts = "Replications", "Converged", "At a bound", "Covered", "Rejected at 5%"
    header("Study", *counts, "First call", "Median", "Slowest", "Peak MB so far")
    for name, study in STUDIES.items():
        if re.search(pattern, name):
            report(name, study, int(replications))


if __name__ == "__main__":
    main(*sys.argv[1:])
