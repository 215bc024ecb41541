"""Checking the integration under a design against DifferentialEquations.jl at a tight tolerance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyoed.engines.selection import has_library
from pyoed.problem.experiment_set import Layout
from pyoed.problem.problem import Problem
from pyoed.problem.solvers import EXPLICIT, STIFF
from pyoed.problem.subjects import lanes_of
from pyoed.simulation.simulator import Simulator


@dataclass(frozen=True)
class Verification:
    """The gap is the largest `|reading - reference| / (noise's scale + relative * |reference|)`."""

    tighter: float = 1e-3  # the reference's tolerance, as a share of the problem's
    tolerances: tuple[float, float] = (1e-13, 1e-9)  # within which that stays
    draws: tuple[int, int] = (2, 16)  # the fewest, for a costly model, and the most
    relative: float = 1e-3  # under very small noise, an error far below this share of a reading changes no design
    large: float = 0.1


def verify(
    problem: Problem, layout: Layout, engine: str, settings: Verification | None = None
) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics and warnings on a design's readings in every model. Both are empty without the library."""
    if not has_library(engine):
        return {}, []
    settings = settings or Verification()
    found = [_gap(Simulator(lanes_of(member), engine), layout, settings) for member in problem.members.values()]
    gap, method = max(found, key=lambda each: np.nan_to_num(each[0], nan=-1))
    diagnostics = {"solver gap": gap, "checked by": method}
    if not gap > settings.large:
        return diagnostics, []
    return diagnostics, [
        f"The design's readings differ by up to {gap:.2g} times their noise from those of DifferentialEquations.jl's "
        f"{method} at a tight tolerance, so the design may follow errors of the integration. Lower the problem's rtol."
    ]


def _gap(simulator: Simulator, layout: Layout, settings: Verification) -> tuple[float, str]:
    """The gap at the reference point and at draws from the prior, NaN if none has a solution, and the method."""
    problem, (controls, times, weights) = simulator.problem, layout[:3]
    method = simulator.engine.name if simulator.engine.name != "julia" else None
    method = method or (STIFF if simulator.systems.stiff else EXPLICIT)
    count = 0 if problem.is_point_guess else int(np.clip(settings.draws[1] / simulator.systems.effort, *settings.draws))
    nodes = np.vstack([problem.reference_point, problem.ordered_prior.draw(max(count, 1), np.random.default_rng(0))])
    tight = Simulator(problem, method, float(np.clip(settings.tighter * simulator.rtol, *settings.tolerances)))
    ours, reference = (
        each.readings(nodes[: 1 + count], controls, times, strict=False).swapaxes(1, 2) for each in (simulator, tight)
    )
    with np.errstate(all="ignore"):
        gaps = np.abs(ours - reference) / (problem.noise.scale(reference) + settings.relative * np.abs(reference))
    gaps = gaps.swapaxes(1, 2)[weights[:, problem.noise.sensor] > 0]
    return float(gaps[np.isfinite(gaps)].max()) if np.isfinite(gaps).any() else np.nan, method
