"""The S&P and yen columns of Asai (2008), beside his estimator and maximum likelihood.

The folder holds two files of daily prices, each with a `date` column:

sp500_ohlc.csv       the S&P 500's `close`
h10_gbp_jpy_cad.csv  the Federal Reserve's `DEXJPUS`, empty on holidays
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsv
from benchmarks.common import header, row
from jaxsv import SV

SERIES = {
    "S&P": ("sp500_ohlc.csv", "close", "1986-01-06", "2000-04-12"),
    "Yen": ("h10_gbp_jpy_cad.csv", "DEXJPUS", "1990-01-04", "1999-12-28"),
}
PARTS = "phi", "sigma", "rho", "nu"
T = SV(mean="zero", errors="t")


def factors(count):
    return SV(mean="zero", leverage=True, factors=count)


def order(lags):
    return SV(mean="zero", leverage=True, errors="t", order=lags)


# The table's number, the model, phi, sigma, rho, nu, the scale and the log-likelihood of log y^2.
PHI_5 = [0.9756, -0.9282, 0.96, -0.3999, 0.3692]
ESTIMATES = {
    "S&P": [
        (1, factors(1), 0.954, 0.2269, -0.3117, [], 0.7965, -7872.5),
        (2, T, 0.9933, 0.0833, [], 5.9647, 0.7053, -7835.9),
        (4, factors(2), [0.9931, 0.3539], [0.0813, 0.5572], [-0.4342, -0.3621], [], 0.7691, -7819),
        (6, order(1), 0.989, 0.1156, -0.5315, 6.4031, 0.8482, -7820),
        (6, order(3), [0.9914, -0.668, 0.6574], 0.1996, -0.5615, 6.9173, 0.835, -7811.1),
        (6, order(5), PHI_5, 0.2529, -0.5363, 7.3261, 0.8333, -7808.1),
    ],
    "Yen": [
        (1, factors(1), 0.9471, 0.2318, -0.1796, [], 0.6282, -5307.9),
        (2, T, 0.982, 0.1258, [], 7.6078, 0.5576, -5294.3),
        (4, factors(2), [0.986, 0.5695], [0.097, 0.4183], [-0.1267, -0.2389], [], 0.6084, -5292.3),
        (6, order(1), 0.9803, 0.1274, -0.2697, 7.7564, 0.6521, -5290.4),
    ],
}
OTHER_ORDERS = {"S&P": (2, 4), "Yen": (2, 3, 4)}  # of which Table 5 has only the criteria


def returns(folder, name):
    file, column, first, last = SERIES[name]
    price = pd.read_csv(folder / file, index_col="date", parse_dates=True)[column].dropna()
    y = 100 * np.log(price).diff()[first:last]
    return y - y.mean()


def text(values, errors=None):
    if errors is None:
        return ", ".join(f"{value:.4f}" for value in np.ravel(values))
    pairs = zip(np.ravel(values), np.ravel(errors), strict=True)
    return ", ".join(f"{value:.4f} ({error:.4f})" for value, error in pairs)


def report(table, model, y, method):
    fit = jaxsv.fit(model, y, method=method, covariance="hessian")
    cells = [text(fit.params.get(part, []), fit.std_errors.get(part, [])) for part in PARTS]
    scale = np.exp(fit.params["mu"] / 2)
    if model == T:  # Table 2 alone has the scale of an unstandardised t
        scale *= np.sqrt(1 - 2 / fit.params["nu"])
    loglik = fit.loglik + np.log(np.abs(y)).sum()
    cells += [text(scale), f"{loglik:.1f} ({fit.loglik_error:.2f})"]
    cells += [f"{fit.nparams * penalty - 2 * loglik:.1f}" for penalty in (2, np.log(len(y)))]
    draws = f"{fit.weights.ess:.0f} of {fit.weights.draws}" if fit.weights else ""
    row(table, method if fit.converged else f"{method}, not converged", *cells, draws)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    for name, columns in ESTIMATES.items():
        y = returns(folder, name)
        print(f"\n{name}, {len(y)} returns\n")
        header("Table", "Source", *PARTS, "Scale", "Log-likelihood", "AIC", "BIC", "Effective")
        for table, model, *figures, loglik in columns:
            row(table, "Published", *map(text, figures), f"{loglik:.1f}", "", "", "")
            for method in ("mcl_log_squares", "auto"):
                report(table, model, y, method)
        for lags in OTHER_ORDERS[name]:
            report(5, order(lags), y, "mcl_log_squares")


if __name__ == "__main__":
    main()
