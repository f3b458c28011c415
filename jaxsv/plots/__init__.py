"""Plots, in matplotlib. Each draws on the axes that it is given, and returns their figure."""
