"""The true information gain, against time and against the budget."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.checks import as_count
from pyoed.errors import InputError
from pyoed.evaluate.gain import information_gain
from pyoed.plot.canvas import BLUE, COLOURS, GREY, as_table, legend, panels
from pyoed.plot.timeline import places, stack
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result
from pyoed.problem.time_points import times_of
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.progress import progress_bar

_GAIN = "expected information gain (nats)"
_LABELS = {
    "eig": _GAIN,
    "variance": "expected posterior variance",
    "decision": "expected payoff gained",
}


def information(
    problem: Problem,
    design: Design | Result | Mapping[str, Design | Result],
    *,
    ax: Any = None,
    points: int = 12,
    precision: float = 0.03,
    seed: int = 0,
    engine: str = "auto",
) -> Any:
    """The true information gain of the readings so far, with a band of two standard errors.

    Several experiments count as run side by side.

    Args:
        design: one design, or several by name.
        points: the most times at which the gain is estimated. With more reading times than that, some are
            passed over and the curve is joined by straight lines instead of steps.
        precision: as in `information_gain`.
    """
    named = dict(design) if isinstance(design, Mapping) else {"": design}
    if not named:
        raise InputError("There is no design to plot. Give one, or a dict of them by name.")
    count = as_count("points", points)
    moments = {name: np.unique(times_of(as_problem(problem).single_layout(each).times)) for name, each in named.items()}
    shown = {name: _thinned(times, count) for name, times in moments.items()}
    gains: dict[str, list[tuple[float, float]]] = {name: [(0, 0)] for name in named}
    with progress_bar("Information over time", sum(map(len, shown.values()))) as bar:
        for name, whole in named.items():
            for time in shown[name]:
                gain = information_gain(
                    problem,
                    _until(as_design(whole), time, problem.model.t0),
                    seed=seed,
                    precision=precision,
                    engine=engine,
                )
                gains[name].append((gain.value, gain.stderr))
                bar.update()
    (ax,), lines = stack(ax, 1, problem, np.concatenate(list(moments.values()))), {}
    for name, colour in zip(named, cycle(COLOURS)):
        steps = len(shown[name]) == len(moments[name])
        start, end = problem.model.t0, max([problem.horizon, *shown[name]])
        times = places(problem, [start, min([*moments[name], end]), *shown[name], end])
        values, errors = np.array([gains[name][0], *gains[name], gains[name][-1]]).T
        style = {"drawstyle": "steps-post" if steps else "default", "markevery": slice(2, -1)}
        (lines[name],) = ax.plot(times, values, color=colour, marker="o", ms=4, **style)
        band = {"color": colour, "alpha": 0.2, "lw": 0, "step": "post" if steps else None}
        ax.fill_between(times, values - 2 * errors, values + 2 * errors, **band)
    ax.set_ylabel(_GAIN)
    if isinstance(design, Mapping):
        legend(ax, lines)
    return ax


def _thinned(times: Array, count: int) -> Array:
    """At most `count` of the times, evenly by rank, with the last among them."""
    return times[np.unique(np.linspace(len(times) - 1, 0, min(count, len(times))).round().astype(int))]


def _until(design: Design, time: float, start: float) -> Design:
    earlier = design.schedule[design.schedule["time"] <= time + time_tolerance(time, start)]
    return Design(design.controls, earlier, repeats=design.repeats)


def budget(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """The criterion's best value against the budget, from `budget_curve`, with bars of two standard errors."""
    from matplotlib.ticker import MaxNLocator

    rows = table.reset_index() if isinstance(table, pd.DataFrame) and "budget" not in table else table
    columns = list(rows.columns) if isinstance(rows, pd.DataFrame) else []
    name = columns[columns.index("stderr") - 1] if "stderr" in columns and "eig" not in columns else "eig"
    rows = as_table(rows, ["budget", name, "stderr"], "pyoed.budget_curve").sort_values("budget")
    (ax,) = panels(ax, 1, size=(6, 3))
    ax.errorbar(rows["budget"], rows[name], 2 * rows["stderr"], color=BLUE, marker="o", ms=4, capsize=2)
    ax.update_datalim([(0, 0)])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    results = list(table.attrs.get("results", {}).values())
    if results and (perfect := results[-1].diagnostics.get("perfect information")):
        legend(ax, {"perfect information": ax.axhline(perfect, color=GREY, ls="--")})
    label = _LABELS.get(str(name).partition("(")[0], name)
    ax.set(
        xlabel="budget",
        ylabel=label,
        xlim=(0, None),
        ylim=(0 if rows[name].min() >= 0 or name == "eig" else None, None),
    )
    ax.grid(alpha=0.25)
    return ax
