"""The analysis of several series: covariances, forecasts, and the labels of factors."""
