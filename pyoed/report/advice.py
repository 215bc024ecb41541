"""What would teach more than a plan that teaches little."""

import numpy as np

from pyoed.planning.obstacles import obstacles
from pyoed.planning.requirements import Attainment, Requirements
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.report.forecast import Narrowing, Precision
from pyoed.report.learning import SHARP, WELL

EXPLORE = "A new assay or a knock-down may tell far more than the old assays: --explore ranks them."


def advice(problem: Problem, design: Design, found: Narrowing | Precision, places: list[int], engine: str) -> str:
    """What stands between the most promising of the wanted quantities and being learnt well."""
    ratios = found.left[1] / WELL if isinstance(found, Narrowing) else found.relative() / SHARP
    name = found.names[place := min(places, key=lambda j: ratios[j])]
    if isinstance(found, Narrowing):
        aim, needed = f"halve the uncertainty of {name}", WELL * np.ptp(found.now[:, place]) / 3.29
    else:
        aim, needed = f"bring {name} to {SHARP:.0%}", SHARP * abs(found.values[place])
    if not needed > 0:
        return ""
    ratio = ratios[[place]]
    attainment = Attainment(ratio * needed, np.array([needed]), ratio, ratio, 0, [])
    requirements = Requirements(problem, {"sd": {name: float(needed)}}, 0.05, "first-order")
    return f"What would it take to {aim}? " + " ".join(obstacles(requirements, design, attainment, engine, False))
