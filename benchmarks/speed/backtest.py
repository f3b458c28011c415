"""A backtest of SV with leverage over 1,000 days, refitted every 20.

The first window runs on its own beforehand, so that its compilations are counted apart from those
of the other 49. "First call" is the two runs together, less the work that they repeat.
"""

import logging
import warnings

import jax

import jaxsv
from benchmarks.common import clocks, header, row, series

MODEL, WINDOW, DAYS, REFIT = jaxsv.SV(leverage=True), 1000, 1000, 20


class Compilations(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("Compiling")


def timed(log, y):
    """CPU and wall seconds, the programs compiled, and the fits that failed."""
    before, start = log.count, clocks()
    found = jaxsv.backtest(MODEL, y, window=WINDOW, refit=REFIT)
    return clocks() - start, log.count - before, found.table["failed"].sum()


def main():
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_log_compiles", True)
    log, logger = Compilations(), logging.getLogger("jax")
    logger.handlers, logger.propagate = [log], False
    header("Series", "First, CPU", "Wall", "Warm, CPU", "Wall", "Programs", "Later", "Failed fits")
    for label, y in series().items():
        jax.clear_caches()
        opening = timed(log, y[: WINDOW + REFIT])
        rest = timed(log, y[: WINDOW + DAYS])
        warm = timed(log, y[: WINDOW + DAYS])
        assert warm[1] == 0
        first = opening[0] + rest[0] - warm[0] * REFIT / DAYS
        row(label, *first, *warm[0], opening[1], rest[1], warm[2])


if __name__ == "__main__":
    main()
