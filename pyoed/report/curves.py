"""The panels of `plot.design`, each a picture of its own, so that they flow to the width of any screen."""

from functools import partial
from typing import Any

import numpy as np

from pyoed.formats.parts import Part
from pyoed.plot.experiment import Panel, Sketch, sketch
from pyoed.plot.predictions import model_colours
from pyoed.plot.timeline import stack
from pyoed.problem.problem import Problem
from pyoed.report.markup import Markup, joined, tag
from pyoed.report.pictures import svg_source
from pyoed.report.plan import in_brackets


def legend(problem: Problem) -> Markup:
    words: list[Any] = [
        "The line is the median prediction from what is known now, and the bands hold the central 50% and 90%. "
    ]
    if problem.has_rivals:
        words = ["Each model has its median prediction, and a band for the central 90%:"]
        for name, colour in model_colours(problem.members).items():
            words += [" ", tag("span", kind="swatch", style=f"background:{colour}"), name]
        words.append(". ")
    elif problem.is_population:
        words = ["The line is the median over a group's subjects, and the bands hold the central 50% and 90% of them. "]
    elif problem.ordered_prior.is_point:
        words = ["The line is the prediction at the guessed parameters. "]
    words.append("Each red dot is a reading, with a bar of one standard deviation of its noise.")
    words += [" Inputs are green."] * any(each.size > 1 for each in problem.controls.values())
    is_censored = any(np.isfinite(sensor.limits).any() for _, sensor in problem.columns)
    words += [" A dashed grey line is a detection limit."] * is_censored
    words += [" What lies past a limit is grey."] * problem.is_constrained
    return tag("p", *words, kind="aside")


def pictures(part: Part, units: dict[str, str], seed: int, engine: str) -> Markup:
    drawing = sketch(part, seed, engine)
    shown = [panel for panel in drawing.busy if not panel.is_plain]
    figures = []
    for panel in shown:
        caption = panel.label + in_brackets(units.get(panel.name, units.get(panel.name.partition("[")[0], "")))
        source = svg_source(partial(_draw, drawing, panel), "time" + in_brackets(units.get("time", "")))
        figures.append(tag("figure", tag("figcaption", caption), tag("img", src=source, alt=f"{caption} over time")))
    idle = [panel.label for panel in drawing.panels if panel.is_idle and panel not in shown]
    remark = [tag("p", f"Not read, and not drawn: {', '.join(idle)}.", kind="aside")] if idle else []
    return joined([tag("div", *figures, kind="panels"), *remark])


def _draw(drawing: Sketch, panel: Panel, ax: Any) -> None:
    stack(ax, 1, drawing.problem, drawing.times)
    panel.draw(ax)
