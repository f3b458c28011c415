"""The verbs of the high-level API: `fit`, `sample`, `compare`, `backtest`, `simulate` and others.

Each verb checks its input with `jaxsv.inputs`, calls the pure layer in float64, and returns NumPy
and pandas objects from `jaxsv.results`. Problems are reported as errors and warnings.
"""
