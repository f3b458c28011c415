"""Models, parameters and series that several test files share, so that they share compilations."""

import functools

import jax
import numpy as np

import jaxsv
from jaxsv.backend.options import accepted

MODELS = {
    "basic": jaxsv.SV(),
    "t": jaxsv.SV(errors="t"),
    "leverage": jaxsv.SV(leverage=True),
    "t-leverage": jaxsv.SV(errors="t", leverage=True),
}
VALUES = {"const": 0.03, "mu": -0.3, "phi": 0.94, "sigma": 0.3, "rho": -0.6, "nu": 6.0}


def params_for(model, **changes):
    return {name: (VALUES | changes)[name] for name in model.parameters}


@functools.cache
def _sp500():
    from arch.data import sp500

    return 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()


def sp500(start, n):
    return _sp500().loc[start:].iloc[:n].copy()


def awkward(n=120):
    """Returns from the autumn of 2008, with a zero and with gaps at both ends and inside."""
    y = sp500("2008-07-01", n).to_numpy(copy=True)
    y[[0, 17, 30, 31, 32, n - 1]] = np.nan
    y[9] = 0.0
    return y


def quick_options(heavy=False):
    """Compiler options for problems so small that compiling is all of their cost."""
    return {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def quick(function):
    """`jax.jit` with the `quick_options`."""
    return jax.jit(function, compiler_options=accepted(quick_options()))
