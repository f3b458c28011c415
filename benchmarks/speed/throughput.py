"""Fits a second on the devices that are present, by batch size, length and precision.

It times `functional.fit` with standard errors, in wall seconds, batched as `fit_many` batches it.
"""

import argparse
import itertools
import time

import jax
import numpy as np

import jaxsv
from benchmarks.common import header, row
from jaxsv import functional
from jaxsv.backend.devices import map_on_devices
from jaxsv.backend.options import compile_with, tuned

MODEL, PARAMS = jaxsv.SV(mean="zero"), {"mu": -0.9, "phi": 0.97, "sigma": 0.15}
FORMS = {"auto": None, "parallel": True, "sequential": False}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[8, 256])
    parser.add_argument("--days", type=int, nargs="+", default=[1000, 4000])
    parser.add_argument("--bits", type=int, nargs="+", choices=(32, 64), default=[32, 64])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--form", choices=FORMS, default="auto")
    args = parser.parse_args()

    @jax.jit
    def fits(ys):
        return map_on_devices(lambda y: functional.fit(MODEL, y, method=args.method), ys)

    print(f"Devices: {jax.local_device_count()} x {jax.local_devices()[0].device_kind}")
    header("Bits", "Days", "Batch", "Compiling", "Fits a second", "Converged")
    for bits, days, batch in itertools.product(args.bits, args.days, args.batches):
        ys = [jaxsv.simulate(MODEL, PARAMS, days, key=i).returns for i in range(batch)]
        with jax.enable_x64(bits == 64), functional.parallel_in_time(FORMS[args.form]):
            ys, start = jax.device_put(np.array(ys, f"float{bits}")), time.perf_counter()
            program = compile_with(fits.lower(ys), tuned(heavy=True))
            compiling, times = time.perf_counter() - start, []
            while sum(times) < 2:
                start = time.perf_counter()
                good = int(np.sum(program(ys).converged))
                times.append(time.perf_counter() - start)
        row(bits, f"{days:,}", batch, compiling, batch / np.median(times), good)


if __name__ == "__main__":
    main()
