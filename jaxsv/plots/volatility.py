"""The latent states over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxsv.plots import canvas
from jaxsv.plots.canvas import DOTS, INK, SHADE, WIDE


def plot_volatility(returns: pd.Series, band: pd.DataFrame, annualise: Any, ax: Any) -> Figure:
    """The volatility and its band over the absolute returns."""
    (factor, name), ax = canvas.scaling(annualise, returns), canvas.axes_of(ax, WIDE)
    x, (mean, lower, upper) = canvas.time_axis(ax, returns.index), factor * band.to_numpy().T
    dots = {"markersize": 1.5, "alpha": 0.5, "zorder": 1, "label": "absolute return"}
    ax.plot(x, factor * returns.abs(), ".", color=DOTS, **dots)
    if (upper > lower).any():
        shade = f"{100 * band.attrs['level']:g}% band"
        ax.fill_between(x, lower, upper, color=SHADE, alpha=0.85, linewidth=0, label=shade)
    ax.plot(x, mean, color=INK, linewidth=0.9, label=f"{band.attrs['kind']} volatility")
    ax.set_ylabel(name if annualise else "volatility, in the units of the returns")
    ax.set_ylim(bottom=0)
    canvas.title(ax, returns.name)
    canvas.legend(ax, markerscale=4)
    return canvas.figure_of(ax)


def plot_regimes(name: Any, shares: pd.DataFrame, ax: Any) -> Figure:
    """The regimes' probabilities, stacked with the wildest lowest and darkest."""
    ax, wildest_first = canvas.axes_of(ax, (9.0, 2.8)), shares.iloc[:, ::-1]
    ax.stackplot(
        canvas.time_axis(ax, shares.index),
        wildest_first.to_numpy().T,
        labels=[f"regime {k}" for k in wildest_first.columns],
        colors=colormaps["Blues"](np.linspace(0.9, 0.15, shares.shape[1])),
        linewidth=0,
    )
    ax.set(ylim=(0, 1), ylabel=f"{shares.attrs['kind']} probability")
    canvas.title(ax, name)
    canvas.legend(ax)
    return canvas.figure_of(ax)
