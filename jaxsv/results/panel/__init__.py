"""Fits, posteriors and forecasts of several series.

They inherit the estimates, summaries and storage of one series, and share its loop over sets of
parameters and its table of risk. They differ where the mathematics does: a day's state gives a
covariance matrix, and risk is simulated for a portfolio, where one series integrates its density.
"""
