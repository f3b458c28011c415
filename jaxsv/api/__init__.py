"""The verbs of the high-level API: `fit`, `sample`, `compare`, `backtest`, `simulate` and others.

Each verb checks its input with `jaxsv.inputs`, calls the pure layer in float64, and returns NumPy
and pandas objects from `jaxsv.results`. Problems are reported as errors and warnings.

- `evaluation` has the verbs that take given parameters, such as `loglik` and `simulate`.
- `fitting` and `sampling` estimate one model.
- `candidates` names and estimates several models, for the verbs below.
- `comparing` orders them with `ranking`, and tests the nested pairs with `likelihood_ratios`.
- `backtesting` forecasts from the windows of a `backtest_plan`.
- `tabulating` puts several results side by side.
"""
