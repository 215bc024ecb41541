"""A few of many possible experiments, for a search that cannot afford them all."""

from collections.abc import Hashable, Mapping

import numpy as np

from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Problem
from pyoed.simulation.simulator import Simulator

_DRAWS = 24
_STREAM = 30


def most_telling(
    problem: Problem, count: int, seed: int, engine: str, groups: Mapping[str, Hashable] | None = None
) -> list[str]:
    """The `count` experiments with the largest prior predictive variance in units of the noise, in their own order.

    The score is the sum over sensors of the largest ln(1 + variance) over time, under the middle controls.
    `groups` gives the group of each experiment. The best of each group comes before all others.
    """
    nodes, rules = problem.ordered_prior.draw(_DRAWS, generator(seed, _STREAM)), problem.schedule_rules
    simulator, noise = Simulator(problem, engine), problem.noise
    readings = simulator.readings(nodes, problem.control_rules.middle, problem.candidates, strict=False)
    usable = np.isfinite(readings).all(axis=(0, 1))
    readings = (
        readings[:, :, usable]
        if usable.any()
        else simulator.readings(nodes, problem.control_rules.middle, problem.candidates)
    )
    centre = np.median(readings, axis=2)
    spread = (noise.weighted(centre, readings - centre[:, :, None]) ** 2).mean(axis=2)
    gains = np.log1p(spread @ (noise.sensor[:, None] == np.arange(len(problem.columns)))) * rules.allowed
    names = list(problem.parts)
    scores = np.array([gains[rules.rows(number)].max(axis=0).sum() for number in range(len(names))])
    order = [names[number] for number in np.argsort(-scores, kind="stable")]
    leaders = {groups[name]: name for name in reversed(order)}.values() if groups else ()
    kept = sorted(order, key=lambda name: name not in leaders)[:count]
    return [name for name in names if name in kept]
