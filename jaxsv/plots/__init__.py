"""Plots in matplotlib.

Each function takes tables or arrays, never a result. It draws on the axes that it is given, or on a
new figure, and returns the figure. matplotlib takes half a second to import, so a result imports
these modules only inside its plotting methods.
"""
