"""The simulation designs of Choi (2011), each of which the thesis runs on one series.

    python -m benchmarks.papers.choi TABLE [REPLICATIONS]

TABLE is 3.1, 3.2 or 4.2. A cell has our median, and the 5% and 95% quantiles. Replication r has
the key r. A search that did not converge is counted, and enters where it stopped.
"""

import argparse
import warnings

import numpy as np
from scipy.stats import kurtosis

import jaxsv
from benchmarks.common import header, row
from jaxsv import SV, GeneralisedLambda, SwitchingSV

AR = {"mean": "zero", "ar": 1, "ar_start": "stationary"}
TRUTH = {"ar": [0.5], "mu": 0.01 / (1 - 0.97), "phi": 0.97, "sigma": 0.2}
EIS = {"method": "eis", "regression": "simulated", "draws": 50, "rounds": 4}
VARIANCE_A = 0.177

# phi_1, alpha, beta, gamma and the sample kurtosis.
TABLE_3_1 = {
    500: (0.5189, 0.0, 0.9668, 0.2069, 4.9623),
    1000: (0.4982, 0.0011, 0.9783, 0.1982, 5.7834),
    2000: (0.5107, 0.0073, 0.9737, 0.2124, 5.4384),
}
TABLE_3_2 = {
    ("A", "normal"): (0.4717, 0.0125, 0.9599, 0.2207, 4.65),
    ("A", "t"): (0.4918, 0.014, 0.9601, 0.1611, 4.65),
    ("B", "normal"): (0.4813, 0.0144, 0.9719, 0.2019, 10.88),
    ("B", "t"): (0.5191, 0.0191, 0.9742, 0.2004, 10.88),
}
# alpha_0, alpha_1, beta, gamma, p and q, by the true p.
TABLE_4_2 = {
    0.5: (0.0059, 0.3014, 0.9712, 0.2976, 0.4998, 0.0098),
    0.8: (0.0099, 0.3112, 0.9643, 0.3219, 0.8176, 0.0091),
}
COUNTS = "Converged", "At a bound"


def simulated(model, params, days, replications):
    return [jaxsv.simulate(model, params, days, key=key).returns for key in range(replications)]


def fitted(model, series, **options):
    return [jaxsv.fit(model, y, key=key, **options) for key, y in enumerate(series)]


def autoregressive(fit):
    p = fit.params
    return p["ar"][0], p["mu"] * (1 - p["phi"]), p["phi"], p["sigma"], 3 + kurtosis(fit.returns)


def switching(fit):
    p = fit.params
    low, high = p["mu"] * (1 - p["phi"])
    return low, high - low, p["phi"], p["sigma"], *np.diag(p["transition"])


def report(design, source, fits, terms):
    quantiles = np.quantile([terms(fit) for fit in fits], [0.5, 0.05, 0.95], axis=0)
    cells = ("{:.3f} ({:.3f} to {:.3f})".format(*column) for column in quantiles.T)
    counts = sum(fit.converged for fit in fits), sum(bool(fit.at_bound) for fit in fits)
    row(design, source, *cells, *counts)


def table_3_1(replications):
    header("Days", "Source", "phi_1", "alpha", "beta", "gamma", "Kurtosis", *COUNTS)
    for days, published in TABLE_3_1.items():
        series = simulated(SV(**AR), TRUTH, days, replications)
        row(days, "Published", *map(str, published), "", "")
        report(days, "Exact", fitted(SV(**AR), series), autoregressive)
        if days == 1000:
            report(days, "EIS", fitted(SV(**AR), series, **EIS), autoregressive)


def table_3_2(replications):
    header("Series", "Source", "phi_1", "alpha", "beta", "gamma", "Kurtosis", *COUNTS)
    for (name, errors), published in TABLE_3_2.items():
        shape = {"A": -1 / 6, "B": -1 / 2}[name]
        source = SV(errors=GeneralisedLambda(l3=shape, l4=shape), **AR)
        series = simulated(source, TRUTH, 1000, replications)
        model, fixed = SV(errors=errors, **AR), {"nu": 8} if errors == "t" else {}
        design = f"{name}, {errors}"
        row(design, "Published", *map(str, published), "", "")
        report(design, "Exact", fitted(model, series, fixed=fixed), autoregressive)
        if errors == "normal":
            report(design, "EIS", fitted(model, series, **EIS), autoregressive)
        if name == "A":
            scaled = [y / np.sqrt(VARIANCE_A) for y in series]
            report(design, "Standardised", fitted(model, scaled, fixed=fixed), autoregressive)


def table_4_2(replications):
    model, notes = SwitchingSV(mean="zero"), []
    header("p", "Source", "alpha_0", "alpha_1", "beta", "gamma", "p", "q", *COUNTS)
    for p, published in TABLE_4_2.items():
        truth = {"mu": np.array([0.01, 0.31]) / (1 - 0.97), "phi": 0.97, "sigma": 0.3}
        truth["transition"] = [[p, 1 - p], [0.99, 0.01]]
        series = simulated(model, truth, 1000, replications)
        row(p, "Published", *map(str, published), "", "")
        fits = fitted(model, series, start=truth)
        report(p, "Exact", fits, switching)
        true = np.array([jaxsv.loglik(model, truth, y) for y in series])
        plain = np.array([fit.loglik for fit in fitted(SV(mean="zero"), series)])
        added = [fit.loglik - base for fit, base in zip(fits, plain, strict=True) if fit.converged]
        notes.append(
            f"p = {p}: SV without regimes beats the true parameters in {np.sum(plain > true)}, "
            f"by a median of {np.median(plain - true):.2f}. In the {len(added)} converged fits, "
            f"regimes add a median of {np.median(added):.2f}, and at most {np.max(added):.2f}."
        )
    print("", *notes, sep="\n")


def main():
    tables = {"3.1": table_3_1, "3.2": table_3_2, "4.2": table_4_2}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("replications", nargs="?", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    tables[args.table](args.replications)


if __name__ == "__main__":
    main()
