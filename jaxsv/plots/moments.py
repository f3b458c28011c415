"""Implied moments against the sample's."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxsv.core.errors import check_choice
from jaxsv.plots import canvas
from jaxsv.plots.canvas import ALERT, DOTS, INK, SHADE, SMALL

NAMES = {
    "returns": "autocorrelation of returns",
    "absolute": "autocorrelation of absolute returns",
    "squares": "autocorrelation of squared returns",
    "log_squares": "autocorrelation of log squares",
    "cross": "correlation of a return with later squares",
    "variance": "autocorrelation of the variance",
}
PERSISTENCES = {0.9: "-", 0.95: "-.", 0.99: ":"}


def _implied(value: Any) -> str:
    return "implied: does not exist" if np.isnan(value).all() else "implied"


def plot_correlations(correlations: pd.DataFrame, series: str, ax: Any) -> Figure:
    """One series' correlations, by lag."""
    check_choice("series", series, NAMES)
    ax, rows = canvas.axes_of(ax, SMALL), correlations.xs(series)
    if rows["sample"].notna().any():
        ax.bar(rows.index, rows["sample"], 0.7, color=SHADE, label="sample")
    ax.plot(rows.index, rows["implied"], color=INK, label=_implied(rows["implied"].to_numpy()))
    canvas.lag_axis(ax, len(rows))
    ax.set_ylabel(NAMES[series])
    canvas.legend(ax)
    return canvas.figure_of(ax)


def plot_kurtosis(kurtosis: Any, correlation: Any, nu: float | None, ax: Any) -> Figure:
    """The two points, over the curves on which SV must lie: with t errors, if they have a `nu`."""
    ax = canvas.axes_of(ax, SMALL)
    points = {name: (kurtosis[name], correlation[name]) for name in ("sample", "implied")}
    least, law = (3 * (nu - 2) / (nu - 4), f"t({nu:.3g})") if nu and nu > 4 else (3.0, "normal")
    most = max(10, 2 * least, 1.25 * np.nanmax([k for k, _ in points.values()]))
    grid = np.linspace(least, most, 200)
    for phi, style in PERSISTENCES.items():
        curve = ((grid / least) ** phi - 1) / (grid - 1)
        ax.plot(grid, curve, style, color=DOTS, linewidth=1, label=rf"{law} SV, $\phi$ = {phi}")
    ax.plot(*points["sample"], "*", color=ALERT, markersize=11, label="sample")
    ax.plot(*points["implied"], "o", color=INK, label=_implied(kurtosis["implied"]))
    ax.set(xlabel="kurtosis", ylabel="first autocorrelation of squared returns")
    ax.legend(frameon=False, fontsize="small")
    return canvas.figure_of(ax)
