"""The gain about targets under a prior that lists all possible parameter values, by exact sums over that list."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.estimators.kernels.pairwise import LikelihoodTable
from pyoed.estimators.terms import BATCH
from pyoed.probability.nodes import FEW_HYPOTHESES, HYPOTHESES
from pyoed.simulation.forward_model import Readings, Trials
from pyoed.simulation.scope import unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values

_DIGITS = 1e-9  # of a target's range: values that agree so far are one


def target_levels(simulator: Simulator) -> Indices:
    """For each row of the prior's table, which of the targets' distinct values it has."""
    values = target_values(simulator, simulator.problem.ordered_prior.summary_points[0])
    spread = np.ptp(values, axis=0)
    if not (spread > 1e-12 * np.abs(values).max(axis=0)).all():
        raise InputError("A target does not vary with the uncertain parameters. Drop it.")
    order = np.argsort(values, axis=0)
    steps = np.diff(np.take_along_axis(values, order, axis=0), axis=0, prepend=-np.inf) > _DIGITS * spread
    ranks = np.take_along_axis(np.cumsum(steps, axis=0), np.argsort(order, axis=0), axis=0)
    return np.unique(ranks, axis=0, return_inverse=True)[1].ravel()


class LevelGain:
    """A `Term`: the mean Kullback-Leibler divergence of the posterior over the targets' values from their prior."""

    def __init__(self, trials: Trials, readings: Readings) -> None:
        (nodes, masses), levels = trials.prior.summary_points, target_levels(readings.simulator)
        usable = readings.usable(nodes, rows := readings.predict(nodes))
        self.trials, self.readings, masses = trials, readings, masses[usable] / masses[usable].sum()
        self.table = LikelihoodTable(readings.noise, rows[usable].T, masses)
        self.members = 1.0 * (levels[usable, None] == np.unique(levels[usable]))
        self.before = masses @ self.members
        note = (
            f"The prior's {len(nodes)} rows count as all the values that are possible. The target singles out each of "
            f"them, so this is also the gain about all parameters. If they are samples, give more than {HYPOTHESES}."
        )
        self.notes = (note,) * bool(
            len(self.before) == len(masses) > FEW_HYPOTHESES and unknown_parameters(trials.prior).sum() > 1
        )

    def means(self, batches: Sequence[int], count: int) -> Array:
        found = []
        for index in batches:
            logs = self.table.posterior(self.trials.runs(self.readings, count, BATCH, index).values)[1]
            found.append(special.rel_entr(special.softmax(logs, axis=1) @ self.members, self.before).sum(axis=1).mean())
        return np.outer(found, np.ones(3))
