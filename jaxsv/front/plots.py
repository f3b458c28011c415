"""Plots, in matplotlib."""

from typing import Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, SHADE, DOTS = "#14407a", "#a9c6ea", "#777777"


def plot_volatility(returns: pd.Series, band: pd.DataFrame, ax: Axes | None) -> Figure:
    """The volatility and its band over the absolute returns."""
    if ax is None:
        _, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
    index = returns.index
    x: Any = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not (isinstance(x, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(x)):
        x = range(len(index))
    ax.plot(
        x,
        returns.abs(),
        ".",
        color=DOTS,
        markersize=1.5,
        alpha=0.5,
        zorder=1,
        label="absolute return",
    )
    shade = f"{100 * band.attrs['level']:g}% band"
    ax.fill_between(
        x, band["lower"], band["upper"], color=SHADE, alpha=0.85, linewidth=0, label=shade
    )
    ax.plot(x, band["mean"], color=INK, linewidth=0.9, label=f"{band.attrs['kind']} volatility")
    if returns.name is not None:
        ax.set_title(str(returns.name), loc="left", parse_math=False)
    ax.set_ylabel("volatility, in the units of the returns")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        frameon=False,
        ncols=3,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        markerscale=4,
    )
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure
