"""The surrogates against the number of their nodes: values and cost."""

from itertools import cycle
from typing import Any

import pandas as pd

from pyoed.plot.canvas import COLOURS, GREY, Panels, as_table, legend, log_axis, log_values, panels

_CONVERGENCE = ["varied", "nodes", "noise_nodes", "error", "recommended"]
_SCALING = {
    "gradient_seconds": "one gradient (s)",
    "solve_seconds": "relaxed solve (s)",
    "iterations": "Ipopt iterations",
    "value": "optimum (nats)",
}


def convergence(table: pd.DataFrame, *, ax: Any = None) -> Panels:
    """Two panels from `pyoed.convergence`: the surrogates against the prior nodes, and against the noise nodes."""
    table = as_table(table, _CONVERGENCE, "pyoed.convergence")
    axes, entries = panels(ax, 2, 2, (4, 2.8)), {}
    sides = {"prior": ("nodes", "prior nodes"), "noise": ("noise_nodes", "noise nodes for each sensor")}
    for each, (varied, (size, label)) in zip(axes, sides.items(), strict=True):
        rows = table[table["varied"] == varied]
        for name, colour in zip(table.columns.drop(_CONVERGENCE), cycle(COLOURS)):
            (entries[name],) = each.plot(rows[size], rows[name], color=colour, marker="o", ms=4)
        for count in rows.loc[rows["recommended"], size]:
            entries["recommended"] = each.axvline(count, color=GREY, ls="--", lw=1)
        log_axis(each, rows[size])
        each.set_xlabel(label)
    axes[0].set_ylabel("value (nats)")
    legend(axes[1], entries, above=True)
    return axes


def scaling(table: pd.DataFrame, *, ax: Any = None) -> Panels:
    """The scaling study of `pyoed reproduce`, as read from its `scaling.csv`. Eight panels, in reading order.

    The rows show a gradient's time, a solve's time, its iterations and its optimum. The left column varies the prior
    nodes N, and the right the nodes Q of the noise rule. Dashed lines have the slopes of N² and Q.
    """
    table = as_table(table, ["varied", "criterion", "N", "Q", *_SCALING], "the scaling.csv of pyoed reproduce")
    axes = panels(ax, 2 * len(_SCALING), 2, (4, 1.6))
    sides = (("prior", "N", 2, "N²", "prior nodes N"), ("noise", "Q", 1, "Q", "noise nodes Q"))
    for side, (varied, size, power, slope, label) in enumerate(sides):
        column, rows, entries = axes[side::2], table[table["varied"] == varied].sort_values(size), {}
        if rows.empty:
            continue
        for each, quantity in zip(column, _SCALING, strict=True):
            for name, colour in zip(table["criterion"].unique(), cycle(COLOURS)):
                own = rows[rows["criterion"] == name]
                (entries[name],) = each.plot(own[size], own[quantity], color=colour, marker="o", ms=4)
            log_axis(each, rows[size])
            if quantity.endswith("seconds"):
                log_values(each, rows[quantity])
            each.set_ylabel("" if side else _SCALING[quantity])
        ends = rows[size].iloc[[0, -1]].to_numpy()
        guide = rows["gradient_seconds"].iloc[-1] * (ends / ends[1]) ** power
        (entries[f"slope of {slope}"],) = column[0].plot(ends, guide, color=GREY, ls="--", lw=1)
        column[-1].set_xlabel(label)
        legend(column[0], entries, above=True)
    axes[0].figure.align_ylabels(axes)
    return axes
