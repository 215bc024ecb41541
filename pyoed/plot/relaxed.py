"""The relaxed weights from which a design was rounded."""

from typing import Any

import numpy as np
import pandas as pd

from pyoed.formats.parts import split
from pyoed.plot.canvas import BLUE, PLAIN, RED, Panels, common_legend, headline, wrapped
from pyoed.plot.timeline import places, stacks
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result


def weights(problem: Problem, design: Design | Result, *, ax: Any = None) -> Panels:
    """A panel for each sensor of each experiment, with the weight of each reading. Replicates add up.

    For a `Result` these are the relaxed weights, and triangles mark the readings of its final design.
    """
    final = {part.name: part for part in split(as_problem(problem), as_design(design))}
    relaxed = {part.name: part for part in split(problem, design.relaxed)} if isinstance(design, Result) else final
    parts, none = list((relaxed | final).values()), Design(None, []).schedule
    tables = [
        [own[part.name].design.schedule if part.name in own else none for own in (relaxed, final)] for part in parts
    ]
    wanted = [
        (len(part.problem.sensors), part.problem, pd.concat(own)["time"])
        for part, own in zip(parts, tables, strict=True)
    ]
    blocks, entries = stacks(ax, wanted), {}
    for axes, part, (weighed, taken) in zip(blocks, parts, tables, strict=True):
        for each, name in zip(axes, part.problem.sensors, strict=True):
            totals = weighed[weighed["sensor"] == name].groupby("time")["weight"].sum()
            totals, top = totals[totals > 0], totals.to_numpy().max(initial=1)
            entries["relaxed weight"] = each.vlines(places(part.problem, totals.index), 0, totals, color=BLUE, lw=2.2)
            if isinstance(design, Result):
                chosen = places(part.problem, taken["time"][taken["sensor"] == name])
                (entries["reading taken"],) = each.plot(chosen, np.full(len(chosen), 1.1 * top), "v", color=RED, ms=6)
            each.set_ylim(0, 1.2 * top)
            each.set_ylabel(wrapped(name), **PLAIN)
    if isinstance(design, Result):
        common_legend(blocks, entries, ax is None)
    for axes, part in zip(blocks, parts, strict=True):
        headline(axes[0], part.title, 36)
    return np.concatenate(blocks)
