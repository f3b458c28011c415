"""Plots of a Monte Carlo study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxsv.core.errors import InputError
from jaxsv.plots import canvas
from jaxsv.plots.canvas import ALERT, DOTS, INK

COLOURS = INK, ALERT, "#2a8a57", "#c79100", "#7a4fa3", DOTS
MOST = 24  # parameters


def plot_study(study: Any, kind: str, truth: str, ax: Any) -> Figure:
    """A colour for each estimator, against the length of the series."""
    if truth not in study.table.index.get_level_values("truth"):
        raise InputError(f"no replication converged at {truth}, so there is nothing to draw")
    table, rows = study.table.xs(truth), study.replications.xs(truth).sort_index()
    lengths, estimators = sorted(table.index.unique("n")), list(table.index.unique("estimator"))
    names = table.index.unique("parameter")[:MOST]
    panels, width = canvas.panels_of(ax, len(names), 4, (3.0, 2.8)), 0.7 / len(estimators)
    keys = {}
    for panel, name in zip(panels, names, strict=True):
        own = table.xs(name, level="parameter")
        for (n, estimator), figures in own.iterrows():
            k = estimators.index(estimator)
            colour, x = COLOURS[k % len(COLOURS)], lengths.index(n) + (k + 0.5) * width - 0.35
            (keys[estimator],) = panel.plot([], [], "s", color=colour)
            if kind == "rmse":
                panel.errorbar(
                    x,
                    figures["rmse"],
                    2 * figures["rmse_error"],
                    fmt="o",
                    color=colour,
                    markersize=4,
                )
                continue
            lines: Any = {
                f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")
            }
            dots = {"marker": ".", "markersize": 2, "markeredgecolor": colour}
            values = rows.loc[n, estimator][name].dropna()
            panel.boxplot(values, positions=[x], widths=0.8 * width, flierprops=dots, **lines)
        if kind == "rmse":
            panel.set_ylim(bottom=0)
        elif not np.isnan(true := own["true"].iloc[0]):
            panel.axhline(true, color=DOTS, linewidth=0.8, linestyle="--")
        panel.xaxis.set_minor_locator(NullLocator())
        panel.set_xticks(range(len(lengths)), [f"{n:,}" for n in lengths])
        panel.set(xlabel="returns", xlim=(-0.5, len(lengths) - 0.5))
        canvas.title(panel, name)
    panels[0].set_ylabel("RMSE, with two Monte Carlo errors" if kind == "rmse" else "estimate")
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(top=high + 0.1 * len(keys) * (high - low))  # room for the legend
    legend = panels[0].legend(keys.values(), keys, frameon=False, fontsize=8, loc="upper right")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return canvas.figure_of(panels[0])
