"""What a design does: its inputs, the outputs to expect, and its readings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.formats.doses import GivenDose, given_doses, only_dosed
from pyoed.plot.bands import Bands, bands, noise_spread
from pyoed.plot.canvas import BLUE, GREEN, GREY, PLAIN, RED, Panels, legend, wrapped
from pyoed.plot.timeline import places, stack
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result
from pyoed.problem.sampling import generator
from pyoed.simulation.effort import Effort
from pyoed.simulation.simulator import Simulator

_FAINT = 0.01  # a relaxed weight below this is not drawn as a reading


class Panel(NamedTuple):
    label: str
    name: str  # of the control, state or output
    draw: Callable[[Any], dict[str, Any] | None]  # on axes; gives its entries for the legend that panels share
    is_idle: bool = False  # an output that is never read


class Sketch(NamedTuple):
    panels: list[Panel]
    times: Array  # of the readings
    caption: str  # what stays constant


def design(problem: Problem, design: Design | Result, *, ax: Any = None, seed: int = 0, engine: str = "auto") -> Panels:
    """A panel for each varying control, each dosed state and each sensor output, in that order.

    An output shows its median and central 50% and 90% under the prior, without noise. Each reading is a dot with
    a bar of one standard deviation of its noise, paler for a fractional weight. Constant controls are in the title.
    A steady state that is read stands apart, to the right of the horizon.
    """
    drawing = sketch(as_problem(problem), as_design(design), seed, engine)
    axes, entries = stack(ax, len(drawing.panels), problem, drawing.times), dict[str, Any]()
    for each, panel in zip(axes, drawing.panels, strict=True):
        entries |= panel.draw(each) or {}
        each.set_ylabel(wrapped(panel.label), **PLAIN)
    legend(axes[-len(problem.channels)], entries, above=True)
    if drawing.caption:
        pad = 6 if axes[0].get_legend() is None else 22  # clear of the legend
        axes[0].set_title(wrapped(drawing.caption, 70), loc="left", fontsize="medium", pad=pad, **PLAIN)
    axes[0].figure.align_ylabels(axes)
    return axes


def sketch(problem: Problem, design: Design, seed: int, engine: str) -> Sketch:
    """All that `design` shows of one experiment, computed but not yet drawn."""
    controls, times, shares = problem.layout(design)
    simulator = Simulator(problem, engine)
    nodes = problem.belief.draw(1 if problem.belief.is_point else Effort.of(simulator).band_draws, generator(seed))
    doses, hidden = given_doses(problem, controls), only_dosed(problem)
    spread = bands(simulator, nodes, controls, times, doses)
    values = {name: controls[problem.control_rules.slices[name]] for name in problem.controls if name not in hidden}
    found = [
        Panel(name, name, partial(_control, problem, name, levels))
        for name, levels in values.items()
        if len(levels) > 1
    ]
    for state in dict.fromkeys(dose.state for dose in doses):
        found.append(Panel(f"dose into {state}", state, partial(_doses, [d for d in doses if d.state == state])))
    for output, name in enumerate(problem.channels):
        column = shares[:, problem.noise.sensor[output]]
        draw = partial(_output, spread, output, times, column)
        found.append(Panel(name, name, draw, is_idle=not (column >= _FAINT).any()))
    constants = [f"{name} = {levels[0]:.4g}" for name, levels in values.items() if len(levels) == 1]
    if (before := problem.model.equilibrate) is not None:
        under = " and ".join(f"{name} = {level:.4g}" for name, level in before.items())
        constants.append("starts from the steady state" + f" under {under}" * bool(under))
    return Sketch(found, times, ", ".join(constants))


def _output(spread: Bands, output: int, times: Array, shares: Array, ax: Any) -> dict[str, Any]:
    artists = spread.draw(ax, output)
    entries = dict(zip(["prior 90%", "50%", "median"] if len(artists) > 1 else ["prediction"], artists, strict=True))
    if (taken := shares >= _FAINT).any():
        level = spread.median(times[taken], output)
        noise = noise_spread(spread.problem, output, level)
        entries["reading ± noise"] = _readings(ax, places(spread.problem, times[taken]), level, noise, shares[taken])
    return entries


def _control(problem: Problem, name: str, values: Array, ax: Any) -> None:
    control, edges = problem.controls[name], problem.control_rules.edges[name]
    ax.stairs(values, edges, baseline=None, color=GREEN, lw=1.8)
    ax.stairs(values, edges, baseline=control.low, color=GREEN, alpha=0.15, fill=True).sticky_edges.y.clear()
    for bound in (control.low, control.high):
        ax.axhline(bound, color=GREY, lw=0.6, ls=":", zorder=0)
    ax.margins(y=0.08)


def _doses(doses: list[GivenDose], ax: Any) -> None:
    """A bolus is a stem of its amount, and an infusion a bar as wide as it lasts.

    An amount that depends on the parameters has no height to show, so it is a dashed line. An uncertain time or end
    stands at its median, with the prior's central 90% about it.
    """
    entries, whole_height = {}, {"transform": ax.get_xaxis_transform(), "color": GREEN}
    known = [dose for dose in doses if not dose.amount.is_uncertain]
    boluses = [dose for dose in known if dose.duration.high == 0]
    amounts = pd.Series([dose.amount.median for dose in boluses], [dose.time.median for dose in boluses], dtype=float)
    amounts = amounts.groupby(level=0).sum()
    ax.vlines(amounts.index, 0, amounts, color=GREEN, lw=1.8)
    ax.plot(amounts.index, amounts, "o", color=GREEN, ms=5)
    if uncertain := [dose.time.median for dose in doses if dose.amount.is_uncertain]:
        entries["amount depends on the parameters"] = ax.vlines(uncertain, 0, 1, ls="--", **whole_height)
    for dose in doses:
        start, length = dose.time.median, dose.duration
        height, style = (1, whole_height) if dose.amount.is_uncertain else (dose.amount.median, {"color": GREEN})
        if length.high > 0:
            entries["infusion"] = ax.fill_between([start, start + length.median], height, alpha=0.35, lw=1, **style)
        ends = [dose.time.low, dose.time.high], [start + length.low, start + length.high]
        for low, high in (pair for pair in ends if pair[0] < pair[1]):
            (entries["time: prior 90%"],) = ax.plot(
                [low, high], [height / 2] * 2, "|-", **{**style, "color": "k"}, lw=1
            )
    if entries:
        legend(ax, entries, above=True)
    if not known:
        ax.set_yticks([])
    ax.margins(y=0.1)


def _readings(ax: Any, times: Array, levels: Array, noise: Array, shares: Array) -> Any:
    strength = 0.15 + 0.85 * shares
    ax.vlines(times, 0, 1, transform=ax.get_xaxis_transform(), color=RED, lw=0.6, alpha=0.3 * strength, zorder=0.5)
    ax.vlines(times, levels - noise, levels + noise, color=RED, lw=1.5, alpha=strength, zorder=3)
    for time, first, count in zip(*np.unique(times, return_index=True, return_counts=True), strict=True):
        if count > 1:
            ax.annotate(f"×{count}", (time, levels[first]), (4, 4), textcoords="offset points", color=RED, size="small")
    return ax.scatter(times, levels, s=30, color=RED, alpha=strength, edgecolor="white", lw=0.6, zorder=4)


def weights(problem: Problem, design: Design | Result, *, ax: Any = None) -> Panels:
    """A panel for each sensor, with the weight of each reading.

    For a `Result` these are the relaxed weights, and triangles mark the readings of its final design.
    """
    as_problem(problem)
    _, times, shares = problem.layout(design.relaxed if isinstance(design, Result) else design)
    axes = stack(ax, len(problem.sensors), problem, np.append(times, as_design(design).schedule["time"]))
    for sensor, (each, name) in enumerate(zip(axes, problem.sensors, strict=True)):
        totals = pd.Series(shares[:, sensor]).groupby(times).sum()  # replicates add up
        totals, top = totals[totals > 0], max(totals.to_numpy().max(initial=0), 1)
        stems = each.vlines(places(problem, totals.index), 0, totals, color=BLUE, lw=2.2)
        if isinstance(design, Result):
            chosen = design.design.schedule.query("sensor == @name")["time"]
            (marks,) = each.plot(places(problem, chosen), np.full(len(chosen), 1.1 * top), "v", color=RED, ms=6)
            if sensor == 0:
                legend(each, {"relaxed weight": stems, "reading taken": marks}, above=True)
        each.set_ylim(0, 1.2 * top)
        each.set_ylabel(wrapped(name), **PLAIN)
    return axes
