"""From a model as it was written to a system that is smooth between roots and jumps."""

import threading
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from pyoed.errors import InputError
from pyoed.problem.dose import is_periodic
from pyoed.problem.setting import Setting
from pyoed.size_limits import check_size
from pyoed.spec import peaks
from pyoed.spec.clock import Clock
from pyoed.spec.courses import courses
from pyoed.spec.depletion import with_layers
from pyoed.spec.doses import Doses
from pyoed.spec.jumps import Jumper, Trigger
from pyoed.spec.manifold import Manifold, Variables
from pyoed.spec.roots import watch, with_band
from pyoed.spec.steady_doses import with_steady_doses
from pyoed.spec.switches import Freezer, Switch
from pyoed.spec.symbols import Symbols, as_function, column, elements
from pyoed.spec.system import Dynamics
from pyoed.spec.ties import with_ties
from pyoed.spec.timeline import Calendar, Phase
from pyoed.spec.zeros import with_limits

_REMEMBERED = 16  # models, so that one that is simulated again and again is lowered once
_recent: dict[str, tuple[Dynamics, Calendar]] = {}
_lock = threading.Lock()


class _Lowering:
    def __init__(self, setting: Setting, integrand: Any, held_still: tuple[int, ...], peak_since: float | None) -> None:
        self.setting, self.model, self.equations = setting, setting.model, setting.equations
        self.count = len(self.model.states)
        self.t, self.p = ca.SX.sym("t"), ca.SX.sym("p", len(self.model.parameters))
        self.phase, self.branch, self.running = ca.SX.sym("phase"), ca.SX.sym("branch"), ca.SX.sym("running")
        self.controls = ca.SX.sym("u", len(self.model.controls))
        self.doses = Doses(setting, self.t, self.controls, self.p, self.running)
        waits = self.model.equilibrate is not None or is_periodic(self.model.doses)
        further, self.in_force = courses(setting, self.t, self.controls, self.running if waits else None)
        self.u = column([self.controls, *further, *self.doses.inputs])
        added = (0 if integrand is None else integrand.numel_out(0)) + len(self.doses.balanced)
        self.x, self.sizes, self.slack = (ca.SX.sym(name, self.count + added) for name in "xzs")
        self.integrand, self.held_still, self.peak_since = integrand, held_still, peak_since

    def _call(self, function: Any, state: Any = None) -> Any:
        state, own = self.x if state is None else state, slice(self.count)
        limited = with_limits(function, self.model.t0, function is self.equations.rate, self.equations.implicit)
        return limited(self.t, state[own], self.in_force, self.p, self.sizes[own])

    def _written(self) -> tuple[Any, Any, list[Trigger]]:
        """The rate with the infusions, the boluses at fixed times, and the events with the other boluses."""
        infusions, boluses, triggers = self.doses.terms(self.x.numel())
        rates = list(elements(self._call(self.equations.rate)))
        if self.peak_since is not None:
            rates += [0]
        elif self.integrand is not None:
            rates += [ca.if_else(self.running, each, 0) for each in elements(self._call(self.integrand))]
        rates += [0] * len(self.doses.balanced)
        conditions = self._call(self.equations.conditions)
        for index, event in enumerate(self.model.events):
            flags = (event.at_start, event.reads_at_trigger, event.persistent)
            after = self._effect(index, list(event.then))
            reads = [] if event.reads_at_trigger else list(after(self.x).values())
            reads += [] if event.persistent else [conditions[index]]
            needs = any(ca.depends_on(column(reads), self.x[place]) for place in self.equations.implicit)
            triggers.append(Trigger(conditions[index], after, *flags, is_dose=False, reads_unknowns=needs))
        return column(rates) + infusions, boluses, triggers

    def _effect(self, index: int, changed: list[str]) -> Callable[[Any], dict[int, Any]]:
        places = [list(self.model.states).index(name) for name in changed]
        symbols = self.equations.effects.sx_in()
        effect = as_function(symbols, column(self.equations.effects(*symbols)[place, index] for place in places))
        effect = with_ties(effect, self.model.t0)

        def after(state: Any) -> dict[int, Any]:
            values = effect(self.t, state[: self.count], self.in_force, self.p)
            return dict(zip(places, elements(values), strict=True))

        return after

    def lower(self) -> tuple[Dynamics, Calendar]:
        rate, boluses, triggers = self._written()
        arguments = [self.t, self.x, self.u, self.p, self.running, self.sizes]
        rate = column(0 if i in self.held_still else each for i, each in enumerate(elements(rate)))
        freezer = Freezer(self.branch, self.model.t0, {i for i, each in enumerate(elements(rate)) if each.is_zero()})
        speeds = column(0 if i in self.equations.implicit else each for i, each in enumerate(elements(rate)))
        peak = [] if self.peak_since is None else peaks.to_freeze(self._call(self.integrand), self.t, self.x, speeds)
        orientations = [] if self.equations.orientations is None else [self._call(self.equations.orientations)]
        rows, conditions, orientations, peak = _frozen(
            freezer, arguments, [[rate], [trigger.condition for trigger in triggers], orientations, peak]
        )
        manifold = self._manifold(column(rows), orientations, freezer.switches)
        if peak and manifold.reads_unknowns(peak[0]):
            freezer.switches.append(peaks.turn(peak[0], self.t, self.x, manifold.rate(), freezer.switches))
        scales = (self.t, self.x, column([self.u, self.p]), self.sizes, self.slack, self.model.t0)
        switches = [manifold.banded(switch, lambda each: with_band(each, *scales)) for switch in freezer.switches]
        rate = ca.substitute(manifold.rate(), freezer.ties, ca.SX(0))  # no step lies on a tie
        switches = with_layers(switches, self.t, self.x, rate)
        check_size(
            "moving switches",
            sum(not (switch.barrier or switch.depletion) for switch in switches),
            "Use a smooth approximation, or fix their times.",
        )
        self._check_equalities(conditions, rate)
        triggers = [replace(each, condition=new) for each, new in zip(triggers, conditions, strict=True)]

        free = [self.t, self.u, self.p, self.running, self.branch, self.sizes, self.slack, freezer.ties]
        jumper = Jumper(switches, triggers, self.t, self.x, self.phase, free, manifold.solver())
        initial = column([self._call(self.equations.initial), ca.SX(self.x.numel() - self.count, 1)])
        state = ca.if_else(self.phase == int(Phase.START), initial, self.x)
        state += ca.if_else(self.phase == int(Phase.TIMED), boluses, 0)
        jump, surface = jumper.jump(state, rate, self.sizes, self.model.t0)
        if self.peak_since is not None:
            own = [self.t, self.x, jumper.modes, self.phase, int(peaks.is_timed(self.integrand))]
            jump = peaks.with_record(jump, peak[0], self.count, self.peak_since, self.model.t0, own)
            freezer.breaks.append(self.peak_since)
        jump, surface = manifold.completed(jump, surface)
        rate = ca.substitute(manifold.guarded(rate), freezer.ties, ca.SX(0))
        q = column([self.phase, self.branch, jumper.modes, jumper.memory, manifold.memory, self.sizes, self.slack])
        symbols = Symbols(self.t, self.x, self.u, self.p, q)
        switches = [switch for switch in switches if not switch.barrier]
        levels, bands = column(switch.level for switch in switches), column(switch.band for switch in switches)
        parts = [rate, jump, surface, levels, bands, manifold.corrected, manifold.settled, manifold.drift]
        rate, jump, surface, levels, bands, corrected, settled, drift = self._in_phases(freezer.ties, parts)
        switches = [
            replace(switch, level=levels[k], band=bands[2 * k : 2 * k + 2]) for k, switch in enumerate(switches)
        ]
        seed, watched = watch(switches, self.t, self.x, rate, self.sizes, self.model.t0, drift, settled)
        sharp = column(switch.level for switch in switches if switch.sharp)
        dynamics = Dynamics(
            as_function(symbols, rate),
            as_function(symbols, jump),
            as_function(symbols, surface),
            watch=as_function([*symbols, seed], watched) if switches or drift.numel() else None,
            decisive=np.array(as_function(symbols, sharp).jac_sparsity(0, 1)).sum(axis=0) > 0,
            solved=as_function(symbols, corrected) if drift.numel() else None,
        )
        marks, curves = (ca.substitute(each, [freezer.ties], [ca.SX(0)]) for each in (freezer.marks, freezer.curves))
        clock = Clock(self.branch, freezer.breaks, freezer.knots, marks, curves, self.model.t0)
        may_pulse = any(not switch.depletion for switch in switches) or ca.depends_on(rate, self.t)
        has_modes = bool(freezer.switches or triggers or manifold.memory.numel())
        if is_periodic(self.model.doses):
            dynamics, has_modes = with_steady_doses(dynamics, self.setting, self.held_still), True
        return dynamics, Calendar(self.setting, clock, self.setting.courses, self.doses.held, has_modes, may_pulse)

    def _manifold(self, rows: Any, orientations: list[Any], switches: list[Switch]) -> Manifold:
        blocks = [block for block in self.equations.blocks if block[0] not in self.held_still]
        carrier = next((i for i in range(self.x.numel()) if i not in self.equations.eliminated), 0)
        variables = Variables(self.t, self.x, self.u, self.phase, self.running)
        return Manifold(variables, rows, blocks, orientations, switches, carrier)

    def _in_phases(self, ties: Any, values: list[Any]) -> list[Any]:
        """Before the start no dose is given, the time stands still, and the controls are those of `equilibrate`."""
        start, levels = self.model.t0, self.model.equilibrate
        running = self.branch >= start
        time, controls = self.t, list(elements(self.u))
        if levels is not None:
            time = ca.if_else(running, self.t, start)
            for j, name in enumerate(self.model.controls):
                controls[j] = ca.if_else(running, controls[j], levels[name]) if name in levels else controls[j]
        old = [self.t, self.u, self.running, self.branch, ties]
        return ca.substitute(values, old, [time, column(controls), running, ca.fmax(self.branch, start), ca.SX(1)])

    def _check_equalities(self, conditions: list[Any], rate: Any) -> None:
        """Refuse an event on the equality of something that moves, which no step would ever hit."""
        moving = column([self.t, *(self.x[i] for i in range(rate.numel()) if not rate[i].is_zero())])
        for number, condition in enumerate(conditions[len(conditions) - len(self.model.events) :], 1):
            if ca.depends_on(condition, moving):
                raise InputError(
                    f"The condition of event {number} asks whether something that changes continuously is equal to a "
                    "value, which holds for an instant at most. Write it with >= or <=."
                )


def _frozen(freezer: Freezer, arguments: list[Any], groups: list[list[Any]]) -> list[list[Any]]:
    """The elements of each group of expressions, with their switches frozen."""
    columns = [column(group) for group in groups]
    found = iter(freezer.freeze(as_function(arguments, column(columns)), arguments))
    return [list(islice(found, each.numel())) for each in columns]


def lower(
    setting: Setting, integrand: Any = None, held_still: tuple[int, ...] = (), peak_since: float | None = None
) -> tuple[Dynamics, Calendar]:
    """With `integrand`, a function `(t, x, u, p)`, the integral of each result from `t0` is one more state.

    With `peak_since`, that state is instead its maximum from that time to the last jump. The states at the places
    `held_still` get the rate zero.
    """
    equations, model = setting.equations, setting.model
    functions = [equations.rate, equations.initial, equations.conditions, equations.effects, equations.doses]
    functions += [equations.orientations, integrand]
    events = [(list(each.then), each.at_start, each.reads_at_trigger, each.persistent) for each in model.events]
    layout = (
        *(list(model.states), model.controls, model.t0, model.equilibrate, events),
        [(model.doses[index].state, model.doses[index].steady and int(index) + 1) for index in equations.dose_index],
        is_periodic(model.doses) and ([dose.count for dose in model.doses], equations.intervals.serialize()),
        {name: edges.tolist() for name, edges in setting.control_rules.edges.items()},
        setting.horizon,
        setting.courses,
        held_still,
        (equations.blocks, equations.eliminated),
        peak_since,
    )
    key = repr(layout) + "".join(function.serialize() for function in functions if function is not None)
    with _lock:
        _recent[key] = (
            _recent.pop(key) if key in _recent else _Lowering(setting, integrand, held_still, peak_since).lower()
        )
        if len(_recent) > _REMEMBERED:
            del _recent[next(iter(_recent))]
        return _recent[key]
