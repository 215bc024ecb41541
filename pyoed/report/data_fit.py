"""The section on the data so far, and their fit."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed.inference.data_fit import DataFit, data_fit
from pyoed.inference.measured import Measured
from pyoed.plot.canvas import BLUE, COLOURS, GREY
from pyoed.probability.prior import Prior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.report.markup import Markup, joined, table, tag
from pyoed.report.pictures import svg_source
from pyoed.report.plan import in_brackets

_FAR = 3  # standard deviations, from which a measurement is ringed
_CURVES, _PANELS, _ROWS = 6, 24, 40  # the most in one panel; and the most panels and rows, of which the worst are shown


class Earlier(NamedTuple):
    """Measurements, with the posterior that they gave."""

    problem: Problem
    design: Design
    data: pd.DataFrame
    posterior: Prior

    def fit(self, seed: int, engine: str) -> DataFit:
        posterior = self.posterior.reordered(self.problem.model.parameters)
        return data_fit(self.problem, self.design, self.data, posterior, seed=seed, engine=engine)


def earlier_data(prior: Prior) -> list[Earlier]:
    """The rounds of measurements that a prior remembers, if it is a posterior."""
    origin, found = getattr(prior, "origin", None), []
    for each in (each for each in (origin.experiments if origin else ()) if isinstance(each, Measured)):
        problem = each.simulator.problem
        unread = np.zeros((len(problem.candidates), len(problem.columns)))
        design = problem.experiment_set.design(each.layout.controls, unread, only_read=False)
        found.append(Earlier(problem, design, each.data, prior))
    return found


def data_section(fit: DataFit, units: Mapping[str, str]) -> Markup:
    """Pictures of the measurements with the posterior's curves, and a table of the residuals by series."""
    panels = list(_panels(fit))
    shown = sorted(sorted(range(len(panels)), key=lambda j: -(panels[j][1]["residual"] ** 2).mean())[:_PANELS])
    figures = [_figure(*panels[j], units) for j in shown]
    legend = (
        "Dots are measurements, and triangles lie below a detection limit. A line is the median prediction, and its "
        f"band holds the central 90%, without the noise. A ring marks a measurement more than {_FAR} standard "
        "deviations from the best fit."
    )
    groups = fit.groups[fit.groups["rms"].rank(ascending=False, method="first") <= _ROWS]
    has_names = any(name for _, name in groups.index)
    rows = [
        [sensor, *[name] * has_names, count, f"{mean:+.2f}", f"{rms:.2f}", f"{largest:+.1f}", _badge(verdict)]
        for (sensor, name), count, mean, rms, largest, verdict in groups.itertuples()
    ]
    headings = ["Observable", *["Condition"] * has_names, "Readings", "Mean", "Root mean square", "Largest", ""]
    method = (
        "A residual is a measurement less the best fit, in standard deviations of its noise. Their mean should be near "
        "0 and their root mean square near 1. Where the noise is estimated too, it grows to cover a misfit, so look at "
        "the pictures."
    )
    legend += f" Of {len(panels)} pictures, the {_PANELS} with the worst fit are shown." * (len(panels) > _PANELS)
    method += f" Of {len(fit.groups)} series, the {_ROWS} worst are listed." * (len(fit.groups) > _ROWS)
    parts = [
        tag("p", legend, kind="aside"),
        tag("div", *figures, kind="panels"),
        tag("div", table(headings, rows), kind="wide"),
    ]
    return joined([*parts, tag("p", method, kind="aside")])


def _badge(verdict: str) -> Markup:
    return tag("span", verdict, kind="badge" if verdict == "fits" else "badge broken")


def _panels(fit: DataFit) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame | None]]:
    """For each picture, its sensor, its measurements and its curves. Those that lie on no curve get one without."""
    for sensor, rows in fit.residuals.groupby("sensor", sort=False):
        curves = fit.curves[fit.curves["sensor"] == sensor]
        names, is_finite = curves["experiment"].unique(), np.isfinite(rows["time"])
        for some in np.array_split(names, -(-len(names) // _CURVES)) if len(names) else ():
            yield sensor, rows[rows["experiment"].isin(some) & is_finite], curves[curves["experiment"].isin(some)]
        if len(rest := rows[~(rows["experiment"].isin(names) & is_finite)]):
            yield sensor, rest, None


def _figure(sensor: str, rows: pd.DataFrame, curves: pd.DataFrame | None, units: Mapping[str, str]) -> Markup:
    caption = sensor + in_brackets(units.get(sensor, units.get(sensor.partition(".")[0], "")))
    if curves is None:
        source, key = svg_source(partial(_against_fit, rows), "best fit"), [tag("small", "measured against fitted")]
    else:
        colours = dict(zip(curves["experiment"].unique(), COLOURS, strict=False))
        source = svg_source(partial(_courses, rows, curves, colours), "time" + in_brackets(units.get("time", "")))
        swatches = {name: tag("span", kind="swatch", style=f"background:{each}") for name, each in colours.items()}
        key = [tag("small", swatch, name, " ") for name, swatch in swatches.items() if name]
    return tag("figure", tag("figcaption", caption, " ", *key), tag("img", src=source, alt=f"{caption}: data and fit"))


def _courses(rows: pd.DataFrame, curves: pd.DataFrame, colours: Mapping[str, str], ax: Any) -> None:
    for name, colour in colours.items():
        curve = curves[curves["experiment"] == name]
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(curve["time"], curve["median"], color=colour, linewidth=1.2)
        _dots(ax, rows[rows["experiment"] == name], "time", colour)


def _against_fit(rows: pd.DataFrame, ax: Any) -> None:
    ends = np.quantile(rows[["value", "fitted"]], [0, 1])
    ax.plot(ends, ends, color=GREY, linewidth=0.8)
    _dots(ax, rows, "fitted", BLUE)


def _dots(ax: Any, rows: pd.DataFrame, across: str, colour: str) -> None:
    below, far = rows.get("below", pd.Series(False, rows.index)).astype(bool), rows["residual"].abs() > _FAR
    for own, marker in ((rows[~below], "o"), (rows[below], "v")):
        ax.plot(own[across], own["value"], marker, color=colour, markersize=3.2)
    ax.plot(rows[far][across], rows[far]["value"], "o", color="black", fillstyle="none", markersize=8, mew=0.8)
