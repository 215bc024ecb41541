"""Estimates: a fit to data, and the errors of many simulated fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError
from pyoed.formats.doses import given_doses
from pyoed.formats.parts import Part, split
from pyoed.inference.fit import Fit
from pyoed.plot.bands import draw_limit, noise_band, stretches, time_grid
from pyoed.plot.canvas import (
    BLUE,
    GREEN,
    ORANGE,
    PLAIN,
    RED,
    Panels,
    as_table,
    common_legend,
    headline,
    log_values,
    panels,
    wrapped,
)
from pyoed.plot.timeline import places, stacks
from pyoed.problem.checks import as_mapping
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_problem
from pyoed.simulation.simulator import Simulator


def fit(problem: Problem, fit: Fit, *, engine: str = "auto", ax: Any = None) -> Panels:
    """A panel for each measured output, with the fitted curve and twice the stated noise, and one of residuals.

    Several experiments stand side by side.
    """
    if not isinstance(fit, Fit):
        raise InputTypeError(f"Expected the result of pyoed.fit as the second argument, got {type(fit).__name__}.")
    point, data = as_problem(problem).parameter_vector("the estimate", fit.estimate), fit.residuals
    owners = {
        label: name for arm in problem.programme.arms for name, s in arm.sensors.items() for label in s.labels(name)
    }
    design = Design(fit.controls, data.assign(sensor=data["sensor"].map(owners)))
    parts = split(problem, design)
    tables = [data[data["experiment"] == part.name] if part.name else data for part in parts]
    pairs, entries = list(zip(parts, tables, strict=True)), dict[str, Any]()
    blocks = stacks(ax, [(own["sensor"].nunique() + 1, part.problem, own["time"]) for part, own in pairs])
    for axes, (part, own) in zip(blocks, pairs, strict=True):
        entries |= _fitted(axes, part, own, point, engine)
    common_legend(blocks, entries, ax is None)
    for axes, part in zip(blocks, parts, strict=True):
        headline(axes[0], part.title, 36)
    return np.concatenate(blocks)


def _fitted(axes: Panels, part: Part, data: pd.DataFrame, point: Array, engine: str) -> dict[str, Any]:
    """Draws one experiment, and gives the entries of the legend."""
    problem, channels, entries = part.problem, part.problem.channels, dict[str, Any]()
    controls = problem.control_vector(part.design.controls)
    times = time_grid(problem, data["time"].to_numpy(), given_doses(problem, controls, point[None]))
    curves = noise_band(Simulator(problem, engine), point, controls, times, 2)
    measured = [index for index, name in enumerate(channels) if (data["sensor"] == name).any()]
    for each, index in zip(axes, measured, strict=False):
        entries |= _points(each, problem, data[data["sensor"] == channels[index]], "value")
        for where, (low, middle, high) in stretches(problem, times, curves[:, :, index]):
            (entries["fit"],) = each.plot(where, middle, color=BLUE, lw=1.4)
            entries["± 2 σ of noise"] = each.fill_between(where, low, high, color=BLUE, alpha=0.16, lw=0)
        entries |= draw_limit(each, problem, index)
        each.set_ylabel(wrapped(channels[index]), **PLAIN)
    axes[-1].axhspan(-2, 2, color=BLUE, alpha=0.16, lw=0)
    _points(axes[-1], problem, data, "residual")
    reach = max(3.0, 1.15 * data["residual"].abs().max())
    axes[-1].set(ylabel="residual / σ", ylim=(-reach, reach))
    return entries


def _points(ax: Any, problem: Problem, data: pd.DataFrame, column: str) -> dict[str, Any]:
    """A reading below the detection limit is an open triangle that points down."""
    below = data["below"].to_numpy() if "below" in data else np.zeros(len(data), dtype=bool)
    kinds = {"data": (data[~below], "o", RED), "below the limit": (data[below], "v", "none")}
    return {
        name: ax.plot(places(problem, own["time"]), own[column], marker, color=RED, mfc=fill, ms=4.5, zorder=3)[0]
        for name, (own, marker, fill) in kinds.items()
        if len(own)
    }


def errors(tables: pd.DataFrame | Mapping[str, pd.DataFrame], *, ax: Any = None) -> Panels:
    """Box plots of relative errors from `pyoed.estimation_errors`: a panel overall, and one for each parameter.

    A box spans the quartiles and its whiskers the 10th to the 90th percentile. The line is the median, and the
    triangle the mean. A design's label counts its failed fits.

    Args:
        tables: one table, or several by the name of their design.
    """
    given = {"design": tables} if isinstance(tables, pd.DataFrame) else as_mapping("tables", tables, '{"new": table}')
    if not given:
        raise InputError("There is no table to draw. Pass those of pyoed.estimation_errors, by the design's name.")
    first = as_table(next(iter(given.values())), ["overall", "failed"], "pyoed.estimation_errors")
    named = {name: as_table(table, first.columns, "pyoed.estimation_errors") for name, table in given.items()}
    failures = {name: table["failed"].sum() for name, table in named.items()}
    labels = [wrapped(name, 10) + (f"\n{count} failed" if count else "") for name, count in failures.items()]
    quantities = first.columns.drop("failed")
    width = 1 + 0.75 * len(named)
    axes = panels(ax, len(quantities), min(len(quantities), max(int(15 // width), 1)), (width, 2.8))
    for each, quantity in zip(axes, quantities, strict=True):
        boxes = [_box(100 * table[quantity].to_numpy()) for table in named.values()]
        styles = {"medianprops": {"color": ORANGE, "lw": 2}, "meanprops": {"mfc": GREEN, "mec": GREEN}}
        each.bxp(boxes, showmeans=True, showfliers=False, widths=0.55, **styles)
        each.set_xticks(range(1, len(labels) + 1), labels, fontsize="small", **PLAIN)
        each.set_title(wrapped(quantity, 30), fontsize="medium", **PLAIN)
        if shown := [value for box in boxes for value in box.values() if 0 < value < np.inf]:
            log_values(each, shown)
    axes[0].set_ylabel("relative error (%)")
    return axes


def _box(values: Any) -> dict[str, float]:
    marks = np.quantile(values, [0.1, 0.25, 0.5, 0.75, 0.9], method="nearest")
    return dict(zip(("whislo", "q1", "med", "q3", "whishi", "mean"), (*marks, values.mean()), strict=True))
