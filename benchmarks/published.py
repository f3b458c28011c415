"""Our estimates on the pound-dollar series of Harvey, Ruiz and Shephard, beside published ones.

The file needs the 945 percent returns of Durbin and Koopman's book, in the column named.
"""

import argparse

import numpy as np

import jaxsv

PUBLISHED = {
    "Durbin and Koopman (2012), simulated ML": (0.9731, 0.1726, 0.6338),
    "ADMB's example, Laplace": (0.974324, 0.169728, 0.631817),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("column")
    args = parser.parse_args()
    y = jaxsv.read_returns(args.file, args.column, "returns")
    print("| Source | phi | sigma | exp(mu / 2) | Log-likelihood |\n" + "|---" * 5 + "|")
    for source, values in PUBLISHED.items():
        print("|", " | ".join([source, *map(str, values)]), "| |")
    for label, series in {"as given": y, "demeaned": y - y.mean()}.items():
        for method in ("quadrature", "laplace"):
            fit = jaxsv.fit(jaxsv.SV(mean="zero"), series, method=method)
            values = fit.params["phi"], fit.params["sigma"], np.exp(fit.params["mu"] / 2)
            cells = f"jaxsv, {method}, {label}", *(f"{v:.6f}" for v in values), f"{fit.loglik:.3f}"
            print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
