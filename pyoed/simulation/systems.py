"""The ODE systems of a setting, with tolerances from a rough first integration.

Tolerances follow from how large the states get, so no choice of units changes the steps that an engine takes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.engines.protocol import Engine
from pyoed.probability.noise import Noise
from pyoed.problem.dose import is_periodic
from pyoed.problem.setting import Setting
from pyoed.problem.time_points import by_experiment, times_of
from pyoed.spec import digits
from pyoed.spec.batch import Batch
from pyoed.spec.courses import with_courses
from pyoed.spec.extension import STORED_SIZE
from pyoed.spec.lowering import lower
from pyoed.spec.manifold import without_states
from pyoed.spec.peaks import with_present
from pyoed.spec.symbols import Symbols, as_function
from pyoed.spec.system import SIGNED_FLOOR, System, tangent, whitened
from pyoed.spec.ties import with_ties
from pyoed.spec.timeline import Calendars
from pyoed.spec.troughs import with_troughs
from pyoed.spec.zeros import with_limits

TYPICAL = 16
"""So many parameter values are enough to find the tolerances."""
_ROUGH = 1e-4
_EASY = 80 * 60  # the steps times the operations of a trajectory whose effort is 1
_OVERHEAD = 20  # the operations of a step for each state, beside those of the rate


class Systems:
    """A model's ODE system, with tolerances from trial runs at `points` [runs, parameters] under controls `regimes`.

    `parts` are the settings of several experiments, whose control vectors are concatenated in each regime.
    With `integrand`, the only output is the integral of its first result; `output` takes the place of the setting's.
    With `peak_since` too, it is that result's maximum from that time on, in place of its integral.
    With `noise`, the outputs are transformed to its independent channels.
    """

    def __init__(
        self,
        setting: Setting,
        engine: Engine,
        points: Array,
        regimes: list[Array],
        times: Array,
        noise: Noise | None = None,
        integrand: Any = None,
        parts: Sequence[Setting] = (),
        output: Any = None,
        peak_since: float | None = None,
    ) -> None:
        self._noise, count, start = noise, len(setting.model.states), setting.model.t0
        troughs = setting.troughs if integrand is None and output is None else ()
        output = next(each for each in (integrand, output, setting.equations.output) if each is not None)
        dynamics, calendar = lower(setting, integrand, _unread(setting, output, times), peak_since)
        calendars = [replace(calendar, setting=part) for part in parts] or [calendar]
        offsets = np.cumsum([0, *(len(part.control_rules.low) for part in parts)]).tolist()
        self.calendar = Calendars([replace(each, has_troughs=bool(troughs)) for each in calendars], offsets)
        symbols = Symbols.of(dynamics.rate)
        every = np.ones(symbols.x.numel())
        stores = np.arange(len(every)) >= len(every) - dynamics.stored
        states = System(dynamics, as_function(symbols, symbols.x), every, np.where(stores, SIGNED_FLOOR, 1e-6))
        runs, lines, cost = [], [], 0.0
        for number, rows in by_experiment(times):
            own, read = calendars[number], times_of(times)[rows]
            early = start + own.setting.span * np.append(np.linspace(0, 1, 33), 0.1 ** np.arange(2, 7))
            lines.append(own.timeline(np.union1d(early, read[::-1][:: 1 + len(read) // 50])))
            batch = Batch(states, lines[-1], points, _ROUGH)
            found = [engine.propagate(batch, controls[offsets[number] :]) for controls in regimes]
            cost += np.mean([np.where(run.causes > 0, 0, run.steps + 2 * run.stiff_steps).max() for run in found])
            runs += found
        paths = _side_by_side([run.readings for run in runs])
        sizes, signed = _sizes(paths)
        sizes[stores] = STORED_SIZE

        allowed = np.zeros(1)
        if noise is not None:
            output, allowed = whitened(output, noise), np.where(noise.discrete, 1e-3, noise.additive)
        time_points = np.concatenate([(line.grid + line.ends) / 2 for line in lines])
        levels = np.abs(paths.transpose(0, 2, 1) / sizes).reshape(-1, len(sizes))[:, :count]
        survey = digits.Survey(sizes[:count], signed[:count], points, time_points[np.isfinite(time_points)], levels)
        floors = digits.floors(setting, survey, output, allowed, dynamics.decisive[:count])
        self.plain = replace(states, sizes=sizes, floors=np.append(floors, [SIGNED_FLOOR] * (len(sizes) - count)))
        if integrand is None or peak_since is not None:
            self.plain = with_troughs(
                self.plain, with_ties(with_courses(with_limits(output, start), setting), start), troughs
            )
        if integrand is not None:
            total = symbols.x[count]
            total = total if peak_since is None else with_present(total, self.plain.output(*symbols))
            self.plain = replace(self.plain, output=as_function(symbols, total))
        self.plain = without_states(self.plain, setting.equations.eliminated)
        steps, stiff = np.concatenate([(run.steps, run.stiff_steps) for run in runs], axis=1)
        self.stiff = bool(np.median(stiff - steps / 5) > 0)
        work = np.maximum(steps + 2 * stiff, 1)
        self.waiting = float(1 - work.mean() / np.quantile(work, 0.95))
        """About the share of its time for which a lane waits for the slowest of its block."""
        cost *= (dynamics.rate.n_instructions() + _OVERHEAD * len(sizes)) / _EASY  # a block waits for its slowest
        self.effort = float(2 ** (np.round(2 * np.log2(max(cost, 0.5))) / 2))
        """Roughly what a trajectory costs, where two easy states cost 1. It sizes samples, so it is not timed."""

    @cached_property
    def weighted_tangent(self) -> System:
        return tangent(self.plain, self._noise)


def _unread(setting: Setting, output: Any, times: Array) -> tuple[int, ...]:
    """Where a steady state is sought, the states that act on no output. A sink among them would never settle."""
    if setting.model.equilibrate is None and not is_periodic(setting.model.doses) and np.isfinite(times).all():
        return ()
    read: Any = setting.equations.dependence(output, "x").any(axis=0)
    return tuple(np.flatnonzero(~setting.equations.upstream(setting.model, read)).tolist())


def _side_by_side(paths: list[Array]) -> Array:
    """Join arrays [times, states, runs] along the runs. A shorter array repeats some of its times."""
    count = max(map(len, paths))
    return np.concatenate([each[np.arange(count) * len(each) // count] for each in paths], axis=2)


def _sizes(states: Array) -> tuple[Array, Any]:
    """From [times, states, runs], a size that most runs reach, and whether a state changes sign.

    They are powers of two, so that both engines find the same.
    """
    states = np.where(np.isfinite(states), states, 0)
    peaks, usual = np.quantile(np.abs(states), [1, 0.75], axis=0, method="higher")
    signed = (np.minimum(states.max(axis=0), -states.min(axis=0)) > 1e-3 * peaks).any(axis=1)
    peaks = np.where(signed[:, None], np.clip(10 * usual, 1e-6 * peaks, peaks), peaks)  # a spike does not set the floor
    found = np.array([np.quantile(row[row > 0], 0.25, method="lower") if row.any() else 0.0 for row in peaks])
    return 2 ** np.round(np.log2(np.where(found > 0, np.clip(found, 1e-100, 1e100), found.max() or 1.0))), signed
