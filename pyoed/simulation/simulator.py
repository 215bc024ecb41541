"""A problem on an engine: noise-free readings and their forward sensitivities, for many parameter vectors at once."""

import weakref
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyoed.arrays import Array
from pyoed.engines.protocol import Engine
from pyoed.engines.selection import get_engine, installed_engine
from pyoed.probability.noise import Noise
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.regime import Regime
from pyoed.simulation.failure import failure
from pyoed.size_limits import check_size
from pyoed.spec.batch import Batch
from pyoed.spec.timeline import Timeline

if TYPE_CHECKING:
    from pyoed.simulation.systems import Systems
    from pyoed.spec.system import System

_SYSTEMS: "weakref.WeakKeyDictionary[Problem, dict[Hashable, Systems]]" = weakref.WeakKeyDictionary()
_BUSY = 64  # so many lanes keep the cores busy, and only beyond that do directions share a lane
_LANE_STATES = 256  # a lane with more works outside the processor's cache


class Simulator:
    """Integrates a problem's model. Each trajectory of a batch is a lane.

    `nodes` are [count, parameters] in the model's order, `controls` flat, and `times` are time points. Readings are
    those of the independent channels of `problem.noise`.
    """

    def __init__(self, problem: Problem, engine: str = "auto", rtol: float | None = None) -> None:
        self.problem = as_problem(problem).single()
        self.engine = get_engine(engine, solver=self.problem.solver)
        self.rtol = rtol or problem.rtol
        self.systems = self.systems_for("sensors", noise=self.problem.noise)

    def systems_for(
        self,
        key: Hashable,
        *,
        noise: Noise | None = None,
        output: Any = None,
        integrand: Callable[[], Any] | None = None,
        regime: Regime | None = None,
        peak_since: float | None = None,
    ) -> "Systems":
        """The problem's `Systems`, cached by `key`. A prediction's `regime` replaces the experiments."""
        from pyoed.simulation.systems import TYPICAL, Systems  # CasADi and numba load with the first simulation

        problem, known = self.problem, _SYSTEMS.setdefault(self.problem, {})
        if key not in known:
            rules, rng, times = problem.control_rules, np.random.default_rng(0), problem.candidates
            points = np.vstack([problem.reference_point, problem.ordered_prior.draw(TYPICAL - 1, rng)])
            regimes, parts = [rules.middle], problem.experiment_set.settings if problem.parts else []
            setting = problem.setting
            if regime is not None:
                setting, regimes, times, parts = regime.setting, [regime.controls], regime.times, []
            elif (rules.high > rules.low).any():
                regimes.append(rules.repair(rules.low + (rules.high - rules.low) * rng.random(len(rules.low))))
            area = integrand() if integrand else None
            known[key] = Systems(setting, self.engine, points, regimes, times, noise, area, parts, output, peak_since)
        return known[key]

    def __getstate__(self) -> tuple[Problem, str, float]:
        return self.problem, self.engine.name, self.rtol

    def __setstate__(self, state: tuple[Problem, str, float]) -> None:
        """The engine starts at its first use: an error while a worker unpickles would break its pool, unexplained."""
        self.problem, self._engine_name, self.rtol = state

    @cached_property
    def engine(self) -> Engine:
        return installed_engine(self._engine_name)

    @cached_property
    def systems(self) -> "Systems":
        return self.systems_for("sensors", noise=self.problem.noise)

    @cached_property
    def scales(self) -> Array:
        """The typical scale of each parameter: its prior standard deviation, else its magnitude, else 1."""
        spread, size = np.sqrt(np.diag(self.problem.prior_nodes.covariance)), np.abs(self.problem.reference_point)
        return np.where(spread > 0, spread, np.where(size > 0, size, 1.0))

    def timeline(self, times: Array) -> Timeline:
        return self.systems.calendar.timeline(times)

    def batch(self, nodes: Array, times: Array, system: "System | None" = None, line: Timeline | None = None) -> Batch:
        parameters = np.ascontiguousarray(nodes, dtype=float)
        batch = Batch(system or self.systems.plain, line or self.timeline(times), parameters, self.rtol)
        check_size("stored readings", len(nodes) * len(times) * batch.outputs, "Use fewer times, nodes or draws.")
        return batch

    def tangent_batch(self, nodes: Array, directions: Array, times: Array) -> Batch:
        """A lane for each node and each column of `directions` [(count,) parameters, directions]."""
        return self.batch(_lanes(nodes, directions, 1), times, self.systems.weighted_tangent)

    def propagate(self, batch: Batch, controls: Array, *, strict: bool = True) -> Array:
        """The outputs [times, outputs, lanes]. A failed lane raises, or without `strict` holds NaN."""
        found = self.engine.propagate(batch, controls)
        if strict and not np.isfinite(found.readings).all():
            error = failure(self.problem.model, batch, controls, found)
            if self.problem.noise.logarithmic.any() and not found.causes.any():
                error.args = (
                    f"{error} Under lognormal or log-Laplace noise, an output may not be negative. "
                    "Of more than 12 correlated outputs, all must be zero or none.",
                )
            if any(family.binary for family in self.problem.noise.families) and not found.causes.any():
                error.args = (
                    f"{error} Under Bernoulli noise, an output is a chance and must lie between 0 and 1. "
                    "For log odds z, give scipy.special.expit(z).",
                )
            raise error
        return found.readings

    def slopes(
        self,
        systems: "Systems",
        nodes: Array,
        controls: Array,
        times: Array,
        directions: Array,
        strict: bool,
        line: Timeline | None = None,
    ) -> tuple[Array, Array]:
        """Outputs [times, outputs, count] and their noise-weighted derivatives [times, outputs, count, directions].

        Directions that share a lane share its trajectory, its Jacobian and that matrix's factors. `line` is the
        timeline of the `times`, where the caller has it.
        """
        count, size, outputs = len(nodes), directions.shape[-1], systems.plain.outputs
        shared = int(np.clip(min(count * size // _BUSY, _LANE_STATES // systems.plain.states - 1), 1, size))
        groups = -(-size // shared)
        shared = -(-size // groups)
        lanes, line = _lanes(nodes, directions, shared), line or systems.calendar.timeline(times)
        found = self.propagate(self.batch(lanes, times, systems.weighted_tangent, line), controls, strict=strict)
        found = found.reshape(len(times), 1 + shared, outputs, count, groups)
        slopes = found[:, 1:].transpose(0, 2, 3, 4, 1).reshape(len(times), outputs, count, groups * shared)
        return found[:, 0, :, :, 0], slopes[..., :size]

    def readings(self, nodes: Array, controls: Array, times: Array, *, strict: bool = True) -> Array:
        """Noise-free readings [times, channels, count]."""
        return self.propagate(self.batch(nodes, times), controls, strict=strict)

    def sensitivities(
        self, nodes: Array, controls: Array, times: Array, directions: Array | None = None, *, strict: bool = True
    ) -> tuple[Array, Array]:
        """Readings [times, channels, count] and their derivatives [times, channels, count, directions].

        The derivatives are along the columns of `directions` [(count,) parameters, directions], or by
        default with respect to the parameters.
        """
        columns = np.diag(self.scales) if directions is None else directions
        readings, weighted = self.slopes(self.systems, nodes, controls, times, columns, strict)
        slopes = self.problem.noise.unweighted(readings.swapaxes(1, 2), weighted.swapaxes(1, 2)).swapaxes(1, 2)
        return readings, slopes / self.scales if directions is None else slopes


def _lanes(nodes: Array, directions: Array, shared: int) -> Array:
    """The parameter rows of a tangent system: a node, then `shared` of its directions, padded with zeros."""
    (count, size), total = nodes.shape, directions.shape[-1]
    groups = -(-total // shared)
    columns = np.zeros((count, groups * shared, size))
    columns[:, :total] = np.swapaxes(directions, -1, -2)
    repeated = np.repeat(nodes, groups, axis=0)
    return np.concatenate([repeated, columns.reshape(count * groups, shared * size)], axis=1)
