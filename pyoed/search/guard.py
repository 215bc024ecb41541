"""Keeping the limits on states and outputs while a search moves the controls.

Starts are compared under a soft penalty. The winner is then settled on many draws by an augmented Lagrangian, and
drawn toward controls that are known to be safe until it passes the check on fresh draws.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pyoed.arrays import Array
from pyoed.numerics.deadline import Stopped
from pyoed.problem.problem import Problem
from pyoed.problem.sampling import generator
from pyoed.search.barrier import Barrier
from pyoed.search.plan import Judge, Plan, is_steered
from pyoed.search.quasi_newton import Gain, ascend
from pyoed.search.watch import Watch
from pyoed.simulation.limits import Limits, Share

_STREAM = 31
_DOUBT = 1.5  # standard errors by which the tuning aims above a probability, so that fresh draws reach it
_INSIDE = 1e-5  # of an output's scale: how far inside its limits a design stays, for other integrators
_ROUNDS = 8
_SETTLED = 1e-4  # of the scale: the error in the margins that ends the rounds, which aim as far inside
_RETREATS = (3e-4, 1e-3, 5e-3)  # shares of the way to the safe controls, after a check has failed


@dataclass(frozen=True, eq=False)
class Guard:
    """`barriers` has one for each model with constraints, by its name. Without any it does nothing."""

    problem: Problem
    safe: Array  # controls that have passed the check
    barriers: dict[str, Barrier] = field(default_factory=dict)
    seed: int = 0
    _checked: dict[bytes, list[tuple[str, Limits, Share]]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.barriers)

    def penalty(self, controls: Array) -> float:
        return sum(barrier.penalty(controls)[0] for barrier in self.barriers.values())

    def held(self, gain: Gain) -> Gain:
        """The merit less the penalty."""

        def penalised(controls: Array) -> tuple[float, Array]:
            costs, slopes = zip(*(each.penalty(controls, True) for each in self.barriers.values()), strict=True)
            value, slope = gain(controls) if np.isfinite(sum(costs)) else (np.nan, np.zeros(len(controls)))
            return value - sum(costs), slope - sum(slopes)

        return penalised if self else gain

    def toward_safety(self, controls: Array, shares: Array) -> Array:
        """Each experiment's controls, moved by its share of the way to the safe ones."""
        sizes = [part.stop - part.start for part in self.problem.programme.control_slices]
        return self.problem.control_rules.repair(controls + np.repeat(shares, sizes) * (self.safe - controls))

    def _bisected(self, controls: Array, peaks: Callable[[Array], Array], steps: int) -> Array:
        """The controls, drawn toward the safe ones until no experiment's peak is above zero."""
        near = np.zeros(len(self.problem.programme.arms))
        far = (peaks(controls) > 0) * 1.0
        for _ in range(steps if far.any() else 0):
            middle = np.where(near > 0, (near + far) / 2, far / (2 if steps < 8 else 8))
            broken = peaks(self.toward_safety(controls, middle)) > 0
            near, far = np.where(broken, middle, near), np.where(broken, far, middle)
        return self.toward_safety(controls, far) if far.any() else controls

    def admitted(self, controls: Array) -> Array:
        """A start brought inside the limits. From outside, a first step can land where nothing is excited."""

        def peaks(trial: Array) -> Array:
            return np.max([barrier.peaks(trial) for barrier in self.barriers.values()], axis=0)

        return self._bisected(controls, peaks, 7) if self else controls

    def shares(self, controls: Array) -> list[tuple[str, Limits, Share]]:
        if (key := controls.tobytes()) not in self._checked:
            self._checked[key] = [
                (model, barrier.limits, share)
                for model, barrier in self.barriers.items()
                for share in barrier.limits.check(controls, list(barrier.rows))
            ]
        return self._checked[key]

    def broken(self, controls: Array) -> Array:
        """1 for each experiment that fails the check, else 0."""
        failing = [share.experiment for _, limits, share in self.shares(controls) if limits.is_broken(share)]
        return np.isin(np.arange(len(self.problem.programme.arms)), failing) * 1.0

    def secured(self, plan: Plan, judge: Judge | None, watch: Watch, iterations: int) -> Plan:
        """The plan with the best controls for its readings that pass the check. Once stopped, with any that do."""
        if not self or not is_steered(self.problem.control_rules) or plan.is_secured:
            return plan
        began, controls = time.perf_counter(), plan.controls
        for attempt in range(2):
            fine = self.finer(attempt)
            with suppress(Stopped):
                controls = fine._inside(controls)
                if judge and not watch.stopped and (gain := judge.steering(controls, plan.picks)):
                    controls = fine._settled(gain, controls, watch, iterations, judge.tolerance)
            found = controls = fine._inside(fine._inside(controls))  # the draws that decide change with the controls
            for retreat in _RETREATS:
                found = self.toward_safety(found, retreat * failing) if (failing := self.broken(found)).any() else found
            if not self.broken(found).any():
                break
        else:  # a peak is too brief for the grid
            found = self._bisected(controls, self.broken, 3 if watch.stopped else 10)
            found = self.safe if self.broken(found).any() else found
        merit = plan.merit
        with suppress(Stopped):
            merit = judge.merit(found, plan.picks) if judge else merit
        return replace(plan, controls=found, checked=found, merit=merit).noted("limits", merit, began)

    def finer(self, attempt: int) -> "Guard":
        """On as many draws as the check takes, and more times."""
        barriers = {}
        for model, rough in self.barriers.items():
            limits = rough.limits
            draws, chance = limits.draws(limits.count, generator(self.seed, _STREAM, attempt)), limits.probability
            doubt = (1 + attempt) * _DOUBT * np.sqrt(2 * chance * (1 - chance) / limits.count) * limits.is_sampled
            barriers[model] = Barrier(limits, list(rough.rows), draws, chance + doubt, rough.scales, 512 * 4**attempt)
            barriers[model].stiffness = rough.stiffness * len(rough.moments) / len(barriers[model].moments)
        return replace(self, barriers=barriers)

    def focused(self, controls: Array) -> "Guard":
        return replace(self, barriers={model: each.focused(controls) for model, each in self.barriers.items()})

    def _rooms(self, depth: float) -> dict[str, Array]:
        """How far inside the limits to stay at each time: `depth`, unless the safe controls get no further."""
        return {model: np.clip(-each.margins(self.safe).worst / 2, 0, depth) for model, each in self.barriers.items()}

    def _inside(self, controls: Array) -> Array:
        guard = self.focused(controls)
        barriers, rooms = guard.barriers.values(), guard._rooms(_INSIDE).values()

        def peaks(trial: Array) -> Array:
            return np.max([barrier.peaks(trial, room) for barrier, room in zip(barriers, rooms, strict=True)], axis=0)

        return self._bisected(controls, peaks, 12)

    def _settled(self, gain: Gain, controls: Array, watch: Watch, iterations: int, tolerance: float) -> Array:
        guard, before = self.focused(controls), np.inf
        rooms = guard._rooms(_SETTLED + _INSIDE)
        for model, barrier in guard.barriers.items():
            barrier.shifts = rooms[model]
        for turn in range(_ROUNDS):
            controls = ascend(guard.held(gain), self.problem.control_rules, controls, iterations, tolerance, watch)[0]
            if turn in (1, 4):
                fresh = self.focused(controls).barriers
                for model, old in guard.barriers.items():
                    fresh[model].shifts, fresh[model].stiffness = old.shifts, old.stiffness
                guard = replace(guard, barriers=fresh)
            held = {model: each.shifts - rooms[model] for model, each in guard.barriers.items()}
            steps = {
                model: np.maximum(each.margins(controls).worst + rooms[model], -held[model])
                for model, each in guard.barriers.items()
            }
            error = max(np.abs(step).max() for step in steps.values())
            if watch.stopped or not _SETTLED < error < np.inf:
                break
            growth, before = 4 if error > before / 3 else 1, error
            for model, barrier in guard.barriers.items():
                barrier.shifts = rooms[model] + (held[model] + steps[model]) / growth
                barrier.stiffness *= growth
        return controls
