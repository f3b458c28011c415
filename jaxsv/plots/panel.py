"""Plots of several series: volatilities, correlations, loadings and a portfolio's forecast."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsv.core.errors import InputError, check_choice
from jaxsv.inputs.panel import rows_of
from jaxsv.inputs.series import label
from jaxsv.plots import canvas
from jaxsv.plots.canvas import ALERT, DOTS, INK, SHADE, SMALL, WIDE
from jaxsv.plots.volatility import plot_volatility

SHOWN = 6  # series, by default
WRITTEN = 10  # the largest matrix whose entries are written in


def _place(name: Any, names: pd.Index) -> int:
    check_choice("series", name, names.tolist())
    return names.tolist().index(name)


def _names(axis: Any, names: pd.Index, **style: Any) -> None:
    size = min(9, 420 / len(names))
    axis.set_ticks(range(len(names)), map(str, names), parse_math=False, fontsize=size, **style)


def plot_volatilities(
    result: Any, kind: str, series: Any, level: float, annualise: Any, ax: Any
) -> Figure:
    """A row for each series."""
    series = result.names[:SHOWN] if series is None else series
    chosen = [
        _place(name, result.names)
        for name in (series if pd.api.types.is_list_like(series) else [series])
    ]
    if not chosen:
        raise InputError("series must name at least one")
    bands, values = result.volatility(kind, level=level), result._sample.values
    values = np.sqrt(np.diagonal(values, 0, 1, 2)) if values.ndim > 2 else values
    panels = canvas.panels_of(ax, len(chosen), 1, (WIDE[0], 1.9))
    for i, panel in zip(chosen, panels, strict=True):
        returns = pd.Series(values[:, i], bands.index, name=result.names[i])
        plot_volatility(returns, bands.iloc[:, i :: len(result.names)], annualise, panel)
        panel.set_ylabel(canvas.scaling(annualise, returns)[1])
        if panel is not panels[0] and (legend := panel.get_legend()):
            legend.remove()
    return canvas.figure_of(panels[0])


def plot_matrix(result: Any, kind: str, day: Any, ax: Any) -> Figure:
    """One day's correlations."""
    if len(rows := rows_of(day, result.returns.index)) != 1:
        raise InputError(f"day must be one day, and {day!r:.60} selects {len(rows):,}")
    (matrix,), names = result.correlation(kind, days=rows), result.names
    side = min(3.5 + 0.15 * len(names), 9)
    ax = canvas.axes_of(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    _names(ax.xaxis, names, rotation=90)
    _names(ax.yaxis, names)
    for (i, j), value in np.ndenumerate(matrix) if len(names) <= WRITTEN else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=9)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    canvas.title(ax, f"{kind} correlations, {label(result.returns.index, rows[0])}")
    return canvas.figure_of(ax)


def plot_pairs(result: Any, kind: str, pairs: Any, ax: Any) -> Figure:
    """Some correlations over time."""
    listed = isinstance(pairs, list | tuple) and pairs
    if not (listed and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)):
        raise InputError(f"pairs must be a list such as [('USD', 'GBP')], not {pairs!r:.60}")
    places = [[_place(name, result.names) for name in pair] for pair in pairs]
    correlations, ax = result.correlation(kind), canvas.axes_of(ax, WIDE)
    x = canvas.time_axis(ax, result.returns.index)
    ax.axhline(0, color=DOTS, linewidth=0.6)
    ax.set_prop_cycle(color=[INK, ALERT, "#2a8a57", "#c79100", "#7a4fa3", DOTS])
    lines = [ax.plot(x, correlations[:, i, j], linewidth=0.9)[0] for i, j in places]
    canvas.legend(ax, handles=lines, labels=[f"{a} and {b}" for a, b in pairs])
    for text in ax.get_legend().get_texts():
        text.set_parse_math(False)
    ax.set(ylabel=f"{kind} correlation", ylim=(-1.02, 1.02))
    return canvas.figure_of(ax)


def plot_loadings(loadings: pd.DataFrame, ax: Any) -> Figure:
    """Bars for each factor."""
    n, k = loadings.shape
    panels = canvas.panels_of(ax, k, 5, (2.3 if k > 1 else 4, min(1.3 + 0.18 * n, 11)))
    for panel, (factor, values) in zip(panels, loadings.items(), strict=True):
        panel.barh(range(n), values, color=np.where(values < 0, ALERT, INK))
        panel.axvline(0, color=DOTS, linewidth=0.6)
        _names(panel.yaxis, loadings.index)
        panel.set(ylim=(n - 0.4, -0.6), xlabel="loading")
        canvas.title(panel, f"factor {factor}")
    return canvas.figure_of(panels[0])


def plot_fan(forecast: Any, weights: np.ndarray, ax: Any) -> Figure:
    """The quantiles of a portfolio's cumulative return."""
    sums = np.pad((forecast.paths @ weights).cumsum(0), ((1, 0), (0, 0)))
    ax, x = canvas.axes_of(ax, SMALL), np.arange(len(sums))
    for level, alpha in ((0.99, 0.3), (0.9, 0.55), (0.5, 1.0)):
        ends = np.quantile(sums, [(1 - level) / 2, (1 + level) / 2], axis=1)
        ax.fill_between(x, *ends, color=SHADE, alpha=alpha, linewidth=0, label=f"{level:.0%}")
    ax.plot(x, np.median(sums, axis=1), color=INK, linewidth=1, label="median")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    origin = label(pd.Index([forecast.origin]), 0)
    ax.set_xlabel(f"days after {origin}", parse_math=False)
    ax.set(ylabel="the portfolio's cumulative return", xlim=(0, x[-1]))
    canvas.legend(ax)
    return canvas.figure_of(ax)
