"""What a design does: its inputs, the outputs to expect, and its readings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.formats.doses import GivenDose, given_doses
from pyoed.formats.parts import Part, split
from pyoed.formats.steps import BEFORE, hidden_controls, stated_steps, stated_words
from pyoed.plot.canvas import GREEN, GREY, PLAIN, Panels, common_legend, headline, legend, wrapped
from pyoed.plot.predictions import FAINT, draw_constraint, draw_output, predict
from pyoed.plot.timeline import stacks
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result

_FEW = 4


class Panel(NamedTuple):
    label: str
    name: str  # of the control, state or output
    draw: Callable[[Any], dict[str, Any] | None]  # on axes; gives its entries for the legend that panels share
    is_idle: bool = False  # an output that is never read
    is_plain: bool = False  # an input that words say as well: a level that never changes, or a single dose


class Sketch(NamedTuple):
    problem: Problem  # of one experiment
    panels: list[Panel]
    times: Array  # of the readings
    caption: str  # what stays constant

    @property
    def busy(self) -> list[Panel]:
        """The panels to show: all of a few, and of many all but the outputs that are never read."""
        return [panel for panel in self.panels if len(self.panels) <= _FEW or not panel.is_idle] or self.panels[:_FEW]


def design(problem: Problem, design: Design | Result, *, ax: Any = None, seed: int = 0, engine: str = "auto") -> Panels:
    """A panel for each varying control, each dosed state, each sensor output and each constraint, in that order.

    An output shows its median and central 50% and 90% under the prior, without noise. Each reading is a dot with
    a bar of one standard deviation of its noise, paler for a fractional weight. Constant controls are in the title.
    Replicates are counted beside their dot. Rival models each have a median and a central 90% in their own colour.
    A steady state that is read stands apart, to the right of the horizon. Several experiments stand side by side,
    and those of many panels leave out the outputs that they never read.
    """
    parts = split(as_problem(problem), as_design(design))
    drawings = [sketch(part, seed, engine) for part in parts]
    shown = [each.busy if len(parts) > 1 else each.panels for each in drawings]
    blocks = stacks(ax, [(len(own), each.problem, each.times) for own, each in zip(shown, drawings, strict=True)])
    entries, holder = dict[str, Any](), None
    for axes, own in zip(blocks, shown, strict=True):
        for each, panel in zip(axes, own, strict=True):
            entries |= (found := panel.draw(each) or {})
            holder = each if holder is None and found else holder
            each.set_ylabel(wrapped(panel.label), **PLAIN)
    common_legend(blocks, entries, ax is None, holder)
    for axes, part, drawing in zip(blocks, parts, drawings, strict=True):
        headline(axes[0], ": ".join(filter(None, [part.title, drawing.caption])), 70 if len(parts) == 1 else 36)
        axes[0].figure.align_ylabels(axes)
    return np.concatenate(blocks)


def sketch(part: Part, seed: int, engine: str) -> Sketch:
    """All that `design` shows of one experiment, computed but not yet drawn."""
    problem = part.problem
    controls, times, shares = problem.layout(part.design)
    members = {model: part._replace(whole=member) for model, member in part.whole.members.items()}
    models = {model: predict(own.problem, own.design, seed, engine) for model, own in members.items()}
    doses, hidden = given_doses(problem, controls), hidden_controls(problem)
    values = {name: controls[problem.control_rules.slices[name]] for name in problem.controls if name not in hidden}
    found = [
        Panel(name, name, partial(_control, problem, name, controls), is_plain=not np.ptp(levels))
        for name, levels in values.items()
        if len(levels) > 1
    ]
    for state in dict.fromkeys(dose.state for dose in doses):
        own = [dose for dose in doses if dose.state == state]
        found.append(Panel(f"dose into {state}", state, partial(_doses, own), is_plain=len(own) == 1))
    places = problem.experiment_set.places[0]
    columns = [places[name] for name, sensor in problem.sensors.items() for _ in sensor.outputs]
    for output, (name, column) in enumerate(zip(problem.channels, columns, strict=True)):
        draw = partial(draw_output, models, output, times, shares[:, column])
        found.append(Panel(name, name, draw, is_idle=not (shares[:, column] >= FAINT).any()))
    for name in dict.fromkeys(name for own in members.values() for name in own.whole.constraints):
        found.append(Panel(f"limit: {name}", name, partial(draw_constraint, models, name)))
    constants = [f"{name} = {levels[0]:.4g}" for name, levels in values.items() if len(levels) == 1]
    stated = stated_steps(problem, controls)
    constants += [stated_words(step, problem.model.t0) for step in stated if step.time != BEFORE]
    if any(step.action == "equilibrate" for step in stated):
        under = " and ".join(stated_words(step) for step in stated if step.time == BEFORE and step.item)
        constants.append("starts from the steady state" + f" under {under}" * bool(under))
    elif (before := problem.model.equilibrate) is not None and problem.model.routine is None:
        under = " and ".join(f"{name} = {level:.4g}" for name, level in before.items())
        constants.append("starts from the steady state" + f" under {under}" * bool(under))
    return Sketch(problem, found, times, ", ".join(constants))


def _control(problem: Problem, name: str, controls: Array, ax: Any) -> None:
    control, rules = problem.controls[name], problem.control_rules
    values, edges = controls[rules.slices[name]], rules.edges_under(name, controls)
    if control.is_ramp:
        ax.plot(edges, values, color=GREEN, lw=1.8)
        ax.fill_between(edges, control.low, values, color=GREEN, alpha=0.15, lw=0)
    else:
        ax.stairs(values, edges, baseline=None, color=GREEN, lw=1.8)
        ax.stairs(values, edges, baseline=control.low, color=GREEN, alpha=0.15, fill=True).sticky_edges.y.clear()
    for bound in (control.low, control.high) if control.levels is None else control.levels:
        ax.axhline(bound, color=GREY, lw=0.6, ls=":", zorder=0)
    ax.margins(y=0.08)


def _doses(doses: list[GivenDose], ax: Any) -> None:
    """Draw a bolus as a stem of its amount, and an infusion as a bar as wide as it lasts.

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
