"""Forecasts, and how they fared."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxsv.core.errors import InputError, check_choice, check_count
from jaxsv.plots import canvas
from jaxsv.plots.canvas import ALERT, DOTS, INK, WIDE

FAN = {0.95: 0.2, 0.8: 0.35, 0.5: 0.55}  # each interval, and its shade
PATHS = 10_000


def _later(x: pd.Index, n: int) -> pd.Index:
    """Where the next n rows would fall: on weekdays if daily dates keep to them."""
    recent: Any = x[-60:]
    if len(x) < 2:
        return x[[-1] * n] + np.arange(1, n + 1) * (
            pd.Timedelta(days=1) if x.dtype.kind == "M" else 1
        )
    step = pd.Series(recent[1:] - recent[:-1]).median()
    if step == pd.Timedelta(days=1) and recent.day_of_week.max() < 5:
        return pd.bdate_range(x[-1] + step, periods=n)
    return pd.Index([x[-1] + step * k for k in range(1, n + 1)])


def plot_fan(
    result: Any, n: int, of: str, history: int, annualise: Any, ax: Any, how: dict[str, Any]
) -> Figure:
    """The recent past, and the quantiles of simulated paths."""
    check_choice("of", of, ("volatility", "returns", "cumulative"))
    check_count("history", history, 1, 10**9)
    factor, name = canvas.scaling(annualise, result.returns)
    if annualise and of != "volatility":
        raise InputError("annualise applies to of='volatility' alone")
    drawn = result.forecast_paths(n, **{"paths": PATHS} | how)
    if of == "volatility":
        band = factor * result.volatility("filtered").iloc[-history:]
        past, paths = band["mean"], factor * drawn.volatility
    elif of == "returns":
        past, paths, name = result.returns, drawn.returns, "return"
    else:
        past, paths = (
            result.returns.fillna(0).cumsum() - result.returns.sum(),
            drawn.returns.cumsum(),
        )
        name = "cumulative return from the origin"
    ax = canvas.axes_of(ax, WIDE)
    x = canvas.time_axis(ax, result.returns.index)
    later, values = _later(x, n), paths.to_numpy()
    if of == "cumulative":  # the fan opens from zero
        later, values = later.insert(0, x[-1]), np.vstack([0 * values[0], values])
    elif n == 1:  # one day has no width, so it is drawn from the origin on
        later, values = later.insert(0, x[-1]), np.vstack([values, values])
    if of == "volatility":
        shaded = colormaps["Blues"](FAN[0.95])
        ax.fill_between(x[-history:], band["lower"], band["upper"], color=shaded, lw=0)
    ax.plot(x[-history:], past.iloc[-history:], color=DOTS if of == "returns" else INK, linewidth=1)
    for level, shade in FAN.items():
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=1)
        ax.fill_between(later, *ends, color=colormaps["Blues"](shade), lw=0, label=f"{level:.0%}")
    ax.plot(later, np.median(values, 1), "--", color=INK, linewidth=1.2, label="median")
    ax.axvline(x[-1], color=DOTS, linewidth=0.6)
    ax.set_ylabel(name)
    if of == "volatility":
        ax.set_ylim(bottom=0)
    canvas.title(ax, result.returns.name)
    canvas.legend(ax)
    return canvas.figure_of(ax)


def plot_backtest(name: str, days: pd.DataFrame, ax: Any) -> Figure:
    """The returns, each value at risk, and the breaches of the highest level."""
    ax, returns = canvas.axes_of(ax, WIDE), days["return"].to_numpy()
    x, levels = canvas.time_axis(ax, days.index), days.filter(like="VaR_")
    ax.plot(x, returns, ".", color=DOTS, markersize=2.5, alpha=0.7)
    columns = sorted(levels, key=lambda column: float(str(column)[4:]))
    for column, shade in zip(columns, np.linspace(0.95, 0.5, len(columns))[::-1], strict=True):
        words = f"{str(column)[4:]}% VaR"
        ax.plot(x, -levels[column], color=colormaps["Blues"](shade), linewidth=1, label=words)
    breached = returns < -levels[columns[-1]].to_numpy()
    ax.plot(x[breached], returns[breached], "v", color=ALERT, markersize=4, label=f"beyond {words}")
    ax.set_ylabel("return")
    canvas.title(ax, name)
    canvas.legend(ax)
    return canvas.figure_of(ax)
