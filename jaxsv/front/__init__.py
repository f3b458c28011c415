"""The front door: validation, pandas, results, plots and the command line."""
