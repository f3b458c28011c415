"""The default sampler on short series, heavy tails and weak persistence, at its default settings.

The reference is a long run of the block sampler, which shares none of its likelihoods or steps. A
gap is the difference between their 5%, 50% or 95% quantiles, divided by the width of the
reference's 90% interval.
"""

import sys
import time
import warnings

import numpy as np

import jaxsv
from benchmarks.common import header, row, series

LEVELS, KEYS = (0.05, 0.5, 0.95), 4


def simulated(n, model, **params):
    return model, jaxsv.simulate(model, {"mu": -0.5} | params, n, key=0).returns


def cases():
    basic, t, leverage = (
        jaxsv.SV(mean="zero", **o) for o in ({}, {"errors": "t"}, {"leverage": True})
    )
    index, rate = series().values()
    return {
        "40 returns": (basic, index[:40]),
        "250 returns": (basic, rate[:250]),
        "250 returns of 2008, leverage": (leverage, index[800:1050]),
        "250 returns, t with 3 degrees": simulated(250, t, phi=0.9, sigma=0.3, nu=3.0),
        "The same, fitted as normal": (basic, simulated(250, t, phi=0.9, sigma=0.3, nu=3.0)[1]),
        "1,000 returns, t with 2.5 degrees": simulated(1000, t, phi=0.95, sigma=0.2, nu=2.5),
        "1,000 returns, phi 0.2, sigma 0.8": simulated(1000, basic, phi=0.2, sigma=0.8),
        "1,000 returns, constant volatility": simulated(1000, basic, phi=0.0, sigma=1e-4),
    }


def quantiles(post):
    return post.to_frame().quantile(LEVELS).to_numpy()


def fewest(post):
    return post.summary().table["ess_bulk"].min()


def main(text=""):
    warnings.simplefilter("ignore", jaxsv.FitWarning)
    columns = "Converged", "Fewest effective draws", "Seconds", "Largest gap"
    header("Case", "Reference's effective draws", *columns)
    for name, (model, y) in cases().items():
        if text in name:
            reference = jaxsv.sample(model, y, method="block", draws=5000, thin=5, progress=False)
            want, posts, times = quantiles(reference), [], []
            for key in range(KEYS):
                start = time.process_time()
                posts.append(jaxsv.sample(model, y, key=key, progress=False))
                times.append(time.process_time() - start)
            gap = max(
                (np.abs(quantiles(post) - want) / (want[2] - want[0])).max() for post in posts
            )
            converged = f"{sum(post.converged for post in posts)} of {KEYS}"
            row(name, fewest(reference), converged, min(map(fewest, posts)), min(times), gap)


if __name__ == "__main__":
    main(*sys.argv[1:])
