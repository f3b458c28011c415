"""The bias and standard deviation of EIS, over whole paths and over blocks of days."""

import warnings

import numpy as np

import jaxsv
from benchmarks.common import series

MODEL = jaxsv.SV(mean="zero", leverage=True)
DESIGNS = (0.96, 0.3, -0.8), (0.999, 0.05, -0.5), (0.5, 0.9, -0.3)  # phi, sigma, rho

warnings.simplefilter("ignore", jaxsv.FitWarning)
y = series()["sp500"]
print("| `phi`, `sigma`, `rho` | Whole paths | Blocks of 32 |\n|---|---|---|")
for design in DESIGNS:
    params = {"mu": -0.4} | dict(zip(("phi", "sigma", "rho"), design, strict=True))
    exact, cells = jaxsv.loglik(MODEL, params, y), []
    for stretch in (None, 32):
        options = {"method": "eis", "stretch": stretch}
        errors = [jaxsv.loglik(MODEL, params, y, key=key, **options) - exact for key in range(100)]
        cells.append(f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}")
    print("|", " | ".join([", ".join(map(str, design)), *cells]), "|", flush=True)
