"""Parameters and targets by name, as one vector function of the parameters."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.messages import listed, unknown
from pyoed.problem.problem import Problem
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values


def quantity_names(problem: Problem) -> list[str]:
    """The parameters, then the targets. A target that has a parameter's name takes its place."""
    return [*(name for name in problem.model.parameters if name not in problem.targets), *problem.targets]


class Quantities:
    """Some of `quantity_names`, by default all. Without `strict`, a failure gives NaN or inf."""

    def __init__(self, simulator: Simulator, names: Sequence[str] | None = None) -> None:
        problem, offered = simulator.problem, quantity_names(simulator.problem)
        self.simulator, self.names = simulator, offered if names is None else list(names)
        for name in (name for name in self.names if name not in offered):
            raise InputError(unknown("parameter or target", name, offered))
        places = {name: place for place, name in enumerate([*problem.model.parameters, *problem.targets])}
        self._columns = [places[name] for name in self.names]
        self._has_targets = any(name in problem.targets for name in self.names)

    def at_tolerance(self, rtol: float) -> Self:
        other = copy.copy(self)
        other.simulator = Simulator(self.simulator.problem, self.simulator.engine.name, rtol)
        return other

    def values(self, nodes: Array, strict: bool = False) -> Array:
        """[count, names] at `nodes` [count, parameters]."""
        if self._has_targets:
            nodes = np.hstack([nodes, target_values(self.simulator, nodes, strict=strict)])
        return nodes[:, self._columns]

    def jacobian(self, nodes: Array, strict: bool = False) -> Array:
        """The derivative of `values`, [count, names, parameters]."""
        slopes = np.tile(np.eye(nodes.shape[1]), (len(nodes), 1, 1))
        if self._has_targets:
            slopes = np.concatenate([slopes, target_jacobian(self.simulator, nodes, strict=strict)], axis=1)
        return slopes[:, self._columns]


def flat_notes(names: Sequence[str], slopes: Array) -> list[str]:
    """A warning for the quantities whose `slopes` [names, parameters] at a point guess all vanish."""
    if not (flat := [name for name, row in zip(names, slopes, strict=True) if not row.any()]):
        return []
    return [
        f"{listed(flat)} has no slope at the guess, so the Fisher matrix gives it a variance of zero. "
        "If it moves in steps, give a prior with some spread."
    ]
