"""Wall time and peak memory of `jaxsv fit`: on a new machine, again, and on a longer series."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from arch.data import sp500

FLAGS = [[], ["--errors", "t"], ["--leverage"], ["--errors", "t", "--leverage"]]


def run(arguments, cache):
    """Seconds, and peak megabytes."""
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], env=env, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def own_import():
    """Seconds that `import jaxsv` takes after jax and pandas, with Python's bytecode cached."""
    script = "import jax, pandas, time; t = time.perf_counter(); import jaxsv; "
    script += "print(time.perf_counter() - t)"
    times = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(10)]
    return statistics.median(times[1:])


def main():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    prices = sp500.load()["Adj Close"]["2005-01-03":]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices.to_csv(folder / "first.csv")
        sp500.load()["Adj Close"].iloc[-len(prices) - 100 :].to_csv(folder / "longer.csv")
        imports = statistics.median(run(["-c", "import jax, pandas"], folder)[0] for _ in range(3))
        print(f"Importing jax and pandas alone: {imports:.1f} s; then jaxsv: {own_import():.2f} s")
        print("| Options | First | Next | 100 returns more | Peak MB |\n" + "|---" * 5 + "|")
        for number, flags in enumerate(FLAGS):
            files = ["first.csv"] + 3 * ["first.csv"] + ["longer.csv"]
            runs = [
                run(["-m", "jaxsv", "fit", folder / file, *flags], folder / str(number))
                for file in files
            ]
            seconds, megabytes = zip(*runs, strict=True)
            times = seconds[0], statistics.median(seconds[1:4]), seconds[4]
            cells = " ".join(flags) or "none", *(f"{t:.1f}" for t in times), f"{max(megabytes):.0f}"
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
