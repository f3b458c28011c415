"""What the high-level API returns: fits, posteriors and backtests, with their tables and storage.

`result.Result` has everything that follows an estimation. `Fit` and `bayes.Posterior` inherit it,
and differ in the sets of parameters over which they average (see `filtering`). `panel` adapts both
to several series. The numerical work is in `jaxsv.analysis`, and the drawing in `jaxsv.plots`.
"""
