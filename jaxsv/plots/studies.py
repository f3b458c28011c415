"""Plots of a Monte Carlo study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxsv.core.errors import InputError
from jaxsv.plots import canvas
from jaxsv.plots.canvas import COLOURS, DOTS, Panels

MOST = 24  # parameters that are drawn


def plot_study(
    summaries: pd.DataFrame, replications: pd.DataFrame, kind: str, truth: str, ax: Panels | None
) -> Figure:
    """Draw one truth's "estimates" as box plots, or their "rmse", against the length of the series.

    Each parameter has a panel, and each estimator a colour.
    """
    if truth not in summaries.index.get_level_values("truth"):
        raise InputError(f"no replication converged at {truth}, so there is nothing to draw")
    # The stubs of pandas cannot tell what indexing a table of several levels returns.
    table: Any = summaries.xs(truth)
    rows: Any = replications.xs(truth).sort_index()
    lengths, estimators = sorted(table.index.unique("n")), list(table.index.unique("estimator"))
    names = table.index.unique("parameter")[:MOST]
    panels, width = canvas.panels_of(ax, len(names), 4, (3.0, 2.8)), 0.7 / len(estimators)
    handles = {}
    for panel, name in zip(panels, names, strict=True):
        own = table.xs(name, level="parameter")
        for (n, estimator), figures in own.iterrows():
            k = estimators.index(estimator)
            colour, x = COLOURS[k % len(COLOURS)], lengths.index(n) + (k + 0.5) * width - 0.35
            (handles[estimator],) = panel.plot([], [], "s", color=colour)
            if kind == "rmse":
                rmse, error = figures["rmse"], figures["rmse_error"]
                panel.errorbar(x, rmse, 2 * error, fmt="o", color=colour, markersize=4)
                continue
            lines: dict[str, Any] = {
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
    panels[0].set_ylim(top=high + 0.1 * len(handles) * (high - low))  # room for the legend
    legend = panels[0].legend(
        handles.values(), handles, frameon=False, fontsize=8, loc="upper right"
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return canvas.figure_of(panels[0])
