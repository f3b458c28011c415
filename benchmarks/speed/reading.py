"""Time `read_returns` against `pandas.read_csv`, and see that time and memory grow linearly.

Each time is the least CPU time of several turns, taken in alternation. Memory is the peak of
Python's and NumPy's allocations. The exit status is 1 if a clean file misses either aim.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsv
from benchmarks.common import header, row

MOST_RATIO = 3  # to pandas
MOST_GROWTH = 1.5  # of the cost of a row, when the file is four times as long


def prices(n):
    rng = np.random.default_rng(0)
    times = pd.date_range("2015-01-01", periods=n, freq="min", name="Date")
    return pd.DataFrame({"Close": 100 * np.exp(rng.normal(0, 3e-4, n).cumsum())}, times)


def bars(n):
    close = prices(n)["Close"].round(4)
    sides = {"Open": close.shift().bfill(), "High": close + 0.25, "Low": close - 0.25}
    return pd.DataFrame(sides | {"Close": close, "Volume": np.arange(n) % 977 * 100}).round(4)


# The table, how pandas writes it, and what pandas must be told to read it.
FILES = {
    "Date and close": (lambda n: prices(n).round(4), {}, {}),
    "Date and close, 17 digits": (prices, {}, {}),
    "Date, open, high, low, close, volume": (bars, {}, {}),
    "Newest first, CRLF": (lambda n: prices(n).round(4)[::-1], {"lineterminator": "\r\n"}, {}),
    "Offsets from UTC": (lambda n: prices(n).round(4).tz_localize("UTC"), {}, {}),
    "Semicolons, decimal commas, day first": (
        lambda n: prices(n).round(4),
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
    ),
}


def least_times(*calls, turns=5):
    times = np.empty((turns, len(calls)))
    for turn, i in np.ndindex(times.shape):
        start = time.process_time()
        calls[i]()
        times[turn, i] = time.process_time() - start
    return times.min(axis=0).tolist()


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_pandas(path, n):
    header("File", "jaxsv, s", "pandas, s", "Ratio")
    ratios = []
    for name, (make, writing, reading) in FILES.items():
        table = make(n)
        table.to_csv(path, **writing)
        want = 100 * np.diff(np.log(table["Close"].sort_index()))
        np.testing.assert_array_equal(jaxsv.read_returns(path), want)
        theirs = partial(pd.read_csv, path, parse_dates=["Date"], **reading)
        assert theirs()["Date"].dtype.kind == "M"
        ours, theirs = least_times(partial(jaxsv.read_returns, path), theirs)
        ratios.append(ours / theirs)
        row(name, ours, theirs, ratios[-1])
    return max(ratios) <= MOST_RATIO


def growth(path, n):
    """A blank line among the rows sends a file down the general path, which has no aim of speed."""
    header("File", "Rows", "Seconds per million rows", "Peak bytes per row")
    linear = True
    for name, blank in (("Clean", ""), ("With a blank line", "\n")):
        costs = []
        for size in (n // 4, n, 4 * n) if not blank else (n // 4, n):
            table = prices(size).round(4)
            path.write_text(table[:9].to_csv() + blank + table[9:].to_csv(header=False))
            read = partial(jaxsv.read_returns, path)
            costs.append((least_times(read, turns=3)[0] * 1e6 / size, peak_bytes(read) / size))
            row(name, f"{size:,}", *costs[-1])
        linear &= (np.divide(costs[1:], costs[:-1]) <= MOST_GROWTH).all()
    return linear


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    n = parser.parse_args().rows
    print(f"pandas {pd.__version__}, {n:,} rows\n")
    with tempfile.TemporaryDirectory() as folder:
        quick = against_pandas(Path(folder) / "prices.csv", n)
        print()
        linear = growth(Path(folder) / "prices.csv", n)
    print(f"\nWithin {MOST_RATIO} times pandas: {quick}. Linear: {linear}.")
    sys.exit(not (quick and linear))


if __name__ == "__main__":
    main()
