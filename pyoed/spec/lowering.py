"""From a model as it was written to a system that is smooth between roots and jumps."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyoed.errors import InputError
from pyoed.problem.setting import Setting
from pyoed.size_limits import check_size
from pyoed.spec import peaks
from pyoed.spec.clock import Clock
from pyoed.spec.depletion import with_layers
from pyoed.spec.doses import Doses
from pyoed.spec.jumps import Jumper, Trigger
from pyoed.spec.roots import watch, with_band
from pyoed.spec.switches import Freezer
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
        self.u = column([self.controls, *self.doses.inputs])
        added = (0 if integrand is None else integrand.numel_out(0)) + len(self.doses.balanced)
        self.x, self.sizes, self.slack = (ca.SX.sym(name, self.count + added) for name in "xzs")
        self.integrand, self.held_still, self.peak_since = integrand, held_still, peak_since

    def _call(self, function: Any, state: Any = None) -> Any:
        state, own = self.x if state is None else state, slice(self.count)
        limited = with_limits(function, self.model.t0, is_rate=function is self.equations.rate)
        return limited(self.t, state[own], self.controls, self.p, self.sizes[own])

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
            triggers.append(Trigger(conditions[index], self._effect(index, list(event.then)), *flags, is_dose=False))
        return column(rates) + infusions, boluses, triggers

    def _effect(self, index: int, changed: list[str]) -> Callable[[Any], dict[int, Any]]:
        places = [list(self.model.states).index(name) for name in changed]
        symbols = self.equations.effects.sx_in()
        effect = as_function(symbols, column(self.equations.effects(*symbols)[place, index] for place in places))
        effect = with_ties(effect, self.model.t0)

        def after(state: Any) -> dict[int, Any]:
            values = effect(self.t, state[: self.count], self.controls, self.p)
            return dict(zip(places, elements(values), strict=True))

        return after

    def lower(self) -> tuple[Dynamics, Calendar]:
        rate, boluses, triggers = self._written()
        arguments = [self.t, self.x, self.u, self.p, self.running, self.sizes]
        rate = column(0 if i in self.held_still else each for i, each in enumerate(elements(rate)))
        freezer = Freezer(self.branch, self.model.t0, {i for i, each in enumerate(elements(rate)) if each.is_zero()})
        peak = [] if self.peak_since is None else peaks.to_freeze(self._call(self.integrand), self.t, self.x, rate)
        written = as_function(arguments, column([rate, *(trigger.condition for trigger in triggers), *peak]))
        frozen = freezer.freeze(written, arguments)
        scales = (self.t, self.x, column([self.u, self.p]), self.sizes, self.slack, self.model.t0)
        switches = [with_band(switch, *scales) for switch in freezer.switches]
        rate = ca.substitute(column(frozen[: self.x.numel()]), freezer.ties, ca.SX(0))  # no step lies on a tie
        switches = with_layers(switches, self.t, self.x, rate)
        check_size(
            "moving switches",
            sum(not (switch.barrier or switch.depletion) for switch in switches),
            "Use a smooth approximation, or fix their times.",
        )
        conditions = frozen[self.x.numel() : len(frozen) - len(peak)]
        self._check_equalities(conditions, rate)
        triggers = [replace(each, condition=new) for each, new in zip(triggers, conditions, strict=True)]

        free = [self.t, self.u, self.p, self.running, self.branch, self.sizes, self.slack, freezer.ties]
        jumper = Jumper(switches, triggers, self.t, self.x, self.phase, free)
        initial = column([self._call(self.equations.initial), ca.SX(self.x.numel() - self.count, 1)])
        state = ca.if_else(self.phase == int(Phase.START), initial, self.x)
        state += ca.if_else(self.phase == int(Phase.TIMED), boluses, 0)
        jump, surface = jumper.jump(state, rate, self.sizes, self.model.t0)
        if self.peak_since is not None:
            own = [self.t, self.x, jumper.modes, self.phase, int(peaks.is_timed(self.integrand))]
            jump = peaks.with_record(jump, frozen[-len(peak)], self.count, self.peak_since, self.model.t0, own)
            freezer.breaks.append(self.peak_since)
        q = column([self.phase, self.branch, jumper.modes, jumper.memory, self.sizes, self.slack])
        symbols = Symbols(self.t, self.x, self.u, self.p, q)
        switches = [switch for switch in switches if not switch.barrier]
        levels, bands = column(switch.level for switch in switches), column(switch.band for switch in switches)
        rate, jump, surface, levels, bands = self._in_phases(freezer.ties, [rate, jump, surface, levels, bands])
        switches = [
            replace(switch, level=levels[k], band=bands[2 * k : 2 * k + 2]) for k, switch in enumerate(switches)
        ]
        seed, watched = watch(switches, self.t, self.x, rate, self.sizes, self.model.t0)
        sharp = column(switch.level for switch in switches if switch.sharp)
        dynamics = Dynamics(
            as_function(symbols, rate),
            as_function(symbols, jump),
            as_function(symbols, surface),
            watch=as_function([*symbols, seed], watched) if switches else None,
            decisive=np.array(as_function(symbols, sharp).jac_sparsity(0, 1)).sum(axis=0) > 0,
        )
        marks, curves = (ca.substitute(each, [freezer.ties], [ca.SX(0)]) for each in (freezer.marks, freezer.curves))
        clock = Clock(self.branch, freezer.breaks, freezer.knots, marks, curves, self.model.t0)
        may_pulse = any(not switch.depletion for switch in switches) or ca.depends_on(rate, self.t)
        return dynamics, Calendar(self.setting, clock, self.doses.held, bool(freezer.switches or triggers), may_pulse)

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


def lower(
    setting: Setting, integrand: Any = None, held_still: tuple[int, ...] = (), peak_since: float | None = None
) -> tuple[Dynamics, Calendar]:
    """With `integrand`, a function `(t, x, u, p)`, the integral of each result from `t0` is one more state.

    With `peak_since`, that state is instead its maximum from that time to the last jump. The states at the places
    `held_still` get the rate zero.
    """
    equations, model = setting.equations, setting.model
    functions = (equations.rate, equations.initial, equations.conditions, equations.effects, equations.doses, integrand)
    events = [(list(each.then), each.at_start, each.reads_at_trigger, each.persistent) for each in model.events]
    layout = (
        *(list(model.states), model.controls, model.t0, model.equilibrate, events),
        [model.doses[index].state for index in equations.dose_index],
        {name: edges.tolist() for name, edges in setting.control_rules.edges.items()},
        setting.horizon,
        held_still,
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
