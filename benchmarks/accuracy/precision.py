"""The pure layer's errors in float32, in either form, against float64 run one day at a time.

A score's error is in units of that score's own deviation, so it is about the shift of an estimate
in standard errors.
"""

import argparse

import jax
import numpy as np

import jaxsv
from benchmarks.common import header, row, series
from jaxsv import functional

PARAMS = {"mu": -0.3, "phi": 0.98, "sigma": 0.2}
CASES = {
    **{name: (jaxsv.SV(mean="zero"), PARAMS, name) for name in ("quadrature", "laplace", "qml")},
    "eis": (jaxsv.SV(mean="zero"), PARAMS, "eis"),
    "quadrature, leverage": (jaxsv.SV(mean="zero", leverage=True), PARAMS | {"rho": -0.7}, "auto"),
    "laplace, t": (jaxsv.SV(mean="zero", errors="t"), PARAMS | {"nu": 10.0}, "laplace"),
    "garch": (jaxsv.GARCH(mean="zero"), {"omega": 0.02, "alpha": [0.1], "beta": [0.88]}, "auto"),
}


def evaluated(model, params, method, y, bits, parallel):
    def loglik(params, y):
        return functional.loglik(model, params, y, method=method)

    with jax.enable_x64(bits == 64), functional.parallel_in_time(parallel):
        params = {name: np.array(x, f"float{bits}") for name, x in params.items()}
        found = jax.jit(jax.value_and_grad(loglik))(params, y.astype(f"float{bits}"))
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(found)]).astype(float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    y, forms = series()["sp500"], [(32, False), (32, True), (64, True)]
    titles = [f"{bits} bits, {'scans' if parallel else 'by days'}" for bits, parallel in forms]
    header("Error of the log-likelihood; of the score", *titles)
    for name in parser.parse_args().cases:
        model, params, method = CASES[name]
        exact, fit = evaluated(model, params, method, y, 64, False), jaxsv.fit(model, y)
        order = np.argsort(fit.cov_params.index)
        deviations = np.sqrt(np.diag(np.linalg.inv(fit.cov_params)))[order]
        gaps = (np.abs(evaluated(model, params, method, y, *form) - exact) for form in forms)
        row(name, *(f"{gap[0]:.1g}; {(gap[1:] / deviations).max():.1g}" for gap in gaps))


if __name__ == "__main__":
    main()
