"""Where a criterion is defined: the prior nodes that have a solution, and the parameters that affect the readings."""

from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.messages import listed
from pyoed.probability.nodes import Nodes
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.probability.reference import lies_off
from pyoed.problem.criteria import EIG, Criterion, Inst, Tilt
from pyoed.problem.problem import Layout, Problem
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian

UNSEEN = "No sensor can see the parameter"  # how every message about such a parameter opens
TOLERATED_MASS = 0.05
"""The share of the prior on which a model may fail. It is left out, with a warning."""
_MEAN_TAIL, _CHOSEN_TAIL = 0.02, 1e-6  # how far out the default reference may lie, and one that the user chose
_FINE = 1e-10  # the tolerance at which a parameter with no clear effect is tried again
_FAINT, _FAINT_DRAWS = 0.02, 64  # the share of a sensor's readings above its limit below which it gets a warning
_CLEAR = 1e3  # times the tolerance: a relative change in a reading that is not the integrator's


class Scope(NamedTuple):
    failed: Mask  # [prior nodes]
    unseen: Mask  # [parameters]

    @classmethod
    def whole(cls, problem: Problem) -> "Scope":
        return cls(np.zeros(len(problem.prior_nodes.masses), bool), np.zeros(len(problem.model.parameters), bool))

    def nodes(self, problem: Problem) -> Nodes:
        values, masses = (each[~self.failed] for each in problem.prior_nodes)
        return Nodes(values, masses / masses.sum()) if self.failed.any() else problem.prior_nodes

    def notes(self, problem: Problem) -> list[str]:
        """What a user should be warned of."""
        notes = []
        if self.failed.any():
            mass = problem.prior_nodes.masses @ self.failed
            notes.append(
                f"The model fails at {self.failed.sum()} prior node(s), with {mass:.2g} of the prior's mass, "
                "which are left out. A log-normal prior keeps a rate positive."
            )
        if self.unseen.any():
            notes.append(
                f"{UNSEEN} {listed(names_of(problem, self.unseen))}: changing it changes no "
                f"reading{', so the design serves the others' * (not problem.targets)}. "
                "To learn it, add a sensor that it affects."
            )
        return notes


def faint_notes(simulator: Simulator, design: Layout) -> list[str]:
    """A warning for each sensor whose readings are nearly all below its detection limit."""
    problem, noise = simulator.problem, simulator.problem.noise
    if not len(noise.censored) or not design.weights.any():
        return []
    nodes = problem.ordered_prior.draw(_FAINT_DRAWS, np.random.default_rng(0))
    readings = simulator.readings(nodes, design.controls, design.times, strict=False).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        above = np.nanmean(-np.expm1(noise.below(readings, noise.scale(readings))[1]), axis=1)
    columns = noise.sensor[noise.censored]
    taken = design.weights[:, columns]
    counts, seen = (np.bincount(columns, (each * taken).sum(axis=0)) for each in (1, above))
    names = dict.fromkeys(problem.columns[each].name for each in np.flatnonzero(seen < _FAINT * counts))
    return [
        f"Nearly all readings of sensor {name!r} will lie below its detection limit, so they tell little. "
        "Check that the limit is in the units of the output."
        for name in names
    ]


def names_of(problem: Problem, parameters: Mask) -> list[str]:
    return [name for name, chosen in zip(problem.model.parameters, parameters, strict=True) if chosen]


def unknown_parameters(prior: Prior) -> Mask:
    """A number beside uncertain parameters is known. In a point guess, every parameter is still to be learnt."""
    if isinstance(prior, SamplePrior):
        varies = np.ptp(prior.values, axis=0) > 0
    else:
        components, origin = prior.as_components(), np.zeros((1, len(prior.names)))
        varies = np.ptp([component.transform(origin)[0] for component in components], axis=0) > 0
        varies |= np.any([component.factor.any(axis=1) for component in components], axis=0)
    return varies if varies.any() else ~varies


def uses_nodes(criterion: Criterion) -> bool:
    return isinstance(criterion, Inst | Tilt) or (not isinstance(criterion, EIG) and criterion.average)


def unsolved(simulator: Simulator, nodes: Array, controls: Array, times: Array) -> Mask:
    return ~np.all(np.isfinite(simulator.readings(nodes, controls, times, strict=False)), axis=(0, 1))


def failing_nodes(simulator: Simulator, criterion: Criterion, controls: Array, times: Array) -> Mask:
    """The prior nodes at which the criterion has no value."""
    nodes = simulator.problem.prior_nodes.values
    if not uses_nodes(criterion):
        return np.zeros(len(nodes), dtype=bool)
    if isinstance(criterion, Inst | Tilt):
        return unsolved(simulator, nodes, controls, times)
    with np.errstate(all="ignore"):
        smooth = np.all(np.isfinite(simulator.sensitivities(nodes, controls, times, strict=False)[1]), axis=(0, 1, 3))
    return ~(smooth & np.all(np.isfinite(target_jacobian(simulator, nodes, strict=False)), axis=(1, 2)))


def reference_notes(problem: Problem, criterion: Criterion | None = None) -> list[str]:
    """A warning where the criterion, or else the Fisher matrix, is taken at a point that the prior rules out."""
    if isinstance(criterion, Tilt):
        used = criterion.centres == 1
    else:
        used = criterion is None or not (isinstance(criterion, EIG) or uses_nodes(criterion))
    if not used:
        return []
    chosen = problem.reference is not None
    if isinstance(problem.reference, str) or not lies_off(
        problem.ordered_prior, problem.reference_point, _CHOSEN_TAIL if chosen else _MEAN_TAIL
    ):
        return []
    return [
        f"The reference point{'' if chosen else ', the mean of the prior,'} lies where the prior has next to no mass, "
        "so the model linearised there may be unlike any that the prior allows. Use Problem(reference='central'), "
        "or the default criterion 'eig'."
    ]


def unseen_parameters(simulator: Simulator, safe: Array) -> Mask:
    """The mask of unknown parameters whose finite steps change no reading, under `safe` and a few other controls."""
    problem, limits, rng = simulator.problem, simulator.problem.control_rules, np.random.default_rng(0)
    bases = np.unique(np.vstack([problem.reference_point, problem.ordered_prior.draw(4, rng)]), axis=0)
    regimes = [safe, *map(limits.from_unit, rng.random((2, len(safe)))), limits.low, limits.high]
    unseen = unknown_parameters(problem.ordered_prior)
    for each in (simulator, Simulator(problem, simulator.engine.name, min(simulator.rtol, _FINE))):
        for controls in regimes if len(limits.low) else regimes[:1]:
            for base in bases:
                if unseen.any():
                    unseen[unseen] = ~_moves_readings(each, base, unseen, controls)
    return unseen


def _moves_readings(simulator: Simulator, base: Array, tried: Mask, controls: Array) -> Mask:
    problem = simulator.problem
    up, down = np.diag(np.maximum(np.abs(base) / 4, simulator.scales / 2))[tried], np.diag(base / 4)[tried]
    readings = simulator.readings(np.vstack([base, base + up, base - down]), controls, problem.candidates, strict=False)
    before, after = readings[:, :, :1], readings[:, :, 1:]
    with np.errstate(invalid="ignore"):
        changed = np.abs(after - before) > min(_CLEAR * simulator.rtol, 0.1) * np.abs(before).max(axis=0)
    changed |= np.isfinite(after) != np.isfinite(before)
    return changed[problem.schedule_rules.allowed[:, problem.noise.sensor]].any(axis=0).reshape(2, -1).any(axis=0)
