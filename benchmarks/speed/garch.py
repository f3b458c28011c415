"""A warm GARCH fit with Hessian standard errors beside that of `arch`, in CPU milliseconds.

The two take turns, and each figure is a median.
"""

import statistics
import time
import warnings

from arch import arch_model

import jaxsv
from benchmarks.common import header, row, series

ROUNDS = 40
MODELS = {
    "GARCH(1,1)": ({}, {}),
    "GARCH(1,1), t": ({"errors": "t"}, {"dist": "t"}),
    "GJR": ({"kind": "gjr"}, {"o": 1}),
    "EGARCH": ({"kind": "egarch"}, {"vol": "EGARCH", "o": 1}),
    "APARCH": ({"kind": "aparch"}, {"vol": "APARCH", "o": 1}),
}


def ours(y, options):
    assert jaxsv.fit(jaxsv.GARCH(**options), y).converged


def theirs(y, options):
    return arch_model(y, **options).fit(disp="off", cov_type="classic").std_err


def timed(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return 1000 * (time.process_time() - start)


def main():
    warnings.simplefilter("ignore")
    header("Series", "Model", "First call", "Warm", "arch", "Ratio")
    for label, y in series().items():
        for name, (own, other) in MODELS.items():
            first = timed(ours, y, own)
            pairs = [(timed(ours, y, own), timed(theirs, y, other)) for _ in range(ROUNDS)]
            warm, peer = map(statistics.median, zip(*pairs, strict=True))
            row(label, name, first, warm, peer, peer / warm)


if __name__ == "__main__":
    main()
