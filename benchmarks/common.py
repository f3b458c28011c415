"""What the benchmarks share: two series, clocks, a running R script, and the rows of a table."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from arch.data import sp500

import jaxsv


def series():
    """3,522 demeaned returns of the S&P 500 from 2005, and of the euro-dollar rate from 2000."""
    index = 100 * np.log(sp500.load()["Adj Close"]).diff()["2005-01-04":]
    rate = jaxsv.datasets.load("eurusd")["2000-01-04":].iloc[: len(index)]
    return {"sp500": (index - index.mean()).to_numpy(), "eurusd": (rate - rate.mean()).to_numpy()}


def clocks():
    """CPU and wall seconds."""
    return np.array([time.process_time(), time.perf_counter()])


def start_peer(package):
    """The script of that name, which prints the package's version and then answers requests."""
    if shutil.which("Rscript"):
        script = Path(__file__).parent / "speed" / f"{package.lower()}.R"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        peer = subprocess.Popen(["Rscript", script], text=True, **pipes)
        if version := peer.stdout.readline().strip():
            print(f"Peer: {package} {version}")
            return peer
    print(f"{package} is not installed, so there are no ratios.")
    return None


def time_peer(peer, *request):
    """The CPU seconds that the peer reports for a request."""
    print(*request, sep="\t", file=peer.stdin, flush=True)
    return float(peer.stdout.readline())


def row(*cells):
    def text(cell):
        return format(cell, ",.0f" if cell >= 100 else ".3g") if isinstance(cell, float) else cell

    print("|", " | ".join(str(text(cell)) for cell in cells), "|", flush=True)


def header(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")
