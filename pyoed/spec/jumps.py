"""The reset map of the hybrid system: one symbolic function that updates a lane's modes and state at an instant.

At a root it changes one mode, and whatever follows from that at once. Roots that merely coincide get a jump each,
since each moves in its own way with the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyoed.spec.depletion import approach, stop_at_zero
from pyoed.spec.roots import margins, outcome
from pyoed.spec.switches import Switch
from pyoed.spec.symbols import as_function, column, elements
from pyoed.spec.timeline import Phase

_MOST_ROUNDS = 6  # of events that set each other off at one instant
_HALVING_DISCOUNT = 0.99  # a hundred steps that halve the distance to a depletion count as one switch


@dataclass(frozen=True, eq=False)
class Trigger:
    """An event, or a dose at a moving time. `after` gives the new values of some states, by index, from a state.

    The condition of a `cumulative` one is a running total, and `after` gives what each unit of it adds to the states.
    """

    condition: Any
    after: Callable[[Any], dict[int, Any]]
    at_start: bool = True
    reads_at_trigger: bool = False
    persistent: bool = True
    is_dose: bool = True
    cumulative: bool = False
    reads_unknowns: bool = False  # whether it needs the algebraic states as the events before it have left them

    @property
    def status(self) -> Any:
        """What a lane remembers from one jump to the next."""
        return self.condition if self.cumulative else self.condition != 0


class Jumper:
    """Builds the reset map in CasADi. `free` are all the symbols other than the state `x` and the switches' modes.

    `solve(before, after, modes, is_first)` gives the state `after` with its algebraic equations solved again.
    `is_first` marks the first such call in a jump, at which the controls may have changed too.
    """

    def __init__(
        self,
        switches: list[Switch],
        triggers: list[Trigger],
        t: Any,
        x: Any,
        phase: Any,
        free: list[Any],
        solve: Callable[[Any, Any, Any, bool], Any] | None = None,
    ) -> None:
        self._solve = solve
        self.switches, self.triggers, self.t, self.x, self.phase = switches, triggers, t, x, phase
        self.modes = column(switch.mode for switch in switches)
        self.memory = ca.SX.sym("memory", len(triggers))
        self._levels = self._of_state_and_modes(column(switch.level for switch in switches), free)
        self._bands = self._of_state_and_modes(ca.horzcat(ca.SX(2, 0), *(each.band for each in switches)), free)
        self._conditions = self._of_state_and_modes(column(each.status for each in triggers), free)
        watched = column(each.condition for each in triggers if not each.is_dose)
        self.early = [
            switch.sharp and not (switch.whole or switch.on_state or ca.depends_on(watched, switch.mode))
            for switch in switches
        ]
        """The switches that still count as ahead when they fall on the start, so that they have a derivative there."""

    def _of_state_and_modes(self, value: Any, free: list[Any]) -> Callable[[Any, Any], Any]:
        function = as_function([self.x, self.modes, *free], value)
        return lambda state, modes: function(state, modes, *free)

    def jump(self, state: Any, rate: Any, sizes: Any, start: float) -> tuple[Any, Any]:
        """The column `[endless, modes, memory, state]` after the jump, and the switching function at its root, or zero.

        The argument `state` already includes what the timeline adds at this instant. `memory` holds each trigger's
        `status`. `endless` is 1 if events are still due after the last round. Otherwise it is minus the share by which
        this jump does not count as chatter: a level may cross all steps of a table in quick succession, and together
        they count as one. At a knot of a continuous table it is -1: nothing jumps there, so the next step need not be
        short. The `rate`, the states' `sizes` and the time's `start` decide whether a depletion may be crossed.
        """
        at_root, searching, surface, forced = self.phase == int(Phase.ROOT), ca.SX(1), ca.SX(0), []
        discount = self.phase == int(Phase.KNOT)
        late = ca.SX(0)  # by how much the step has overrun the root of a floor in time
        for switch in self.switches:
            if switch.barrier or switch.depletion:
                forced.append(ca.SX(1) if switch.barrier else self.phase == int(Phase.START))
                continue
            false = (margin := ca.mmin(column(margins(switch)))) < 0
            picked = ca.logic_and(ca.logic_and(at_root, searching), false)
            if switch.whole and switch.sharp and not switch.on_state:
                late += ca.if_else(picked, -margin / ca.fabs(ca.jacobian(switch.level, self.t)), 0)
            searching = ca.logic_and(searching, ca.logic_not(false))
            surface += ca.if_else(picked, switch.level, 0)
            if switch.table is not None:
                discount += picked * (1 - switch.sharp / len(switch.table.numbers))
            forced.append(ca.logic_or(picked, ca.logic_not(at_root)))
        crossed = {}  # depletions come last, and keep their mode within their band
        for k, switch in enumerate(self.switches):
            if switch.depletion:
                false = margins(switch)[0] < 0
                nearing = approach(switch, self.t, self.x, rate, sizes, start, leeway=2)  # the watch rounds otherwise
                due = ca.logic_or(false, nearing.reached) if nearing else false
                crossed[k] = ca.logic_and(ca.logic_and(at_root, searching), due)
                searching = ca.logic_and(searching, ca.logic_not(due))
                forced[k] = ca.logic_or(forced[k], ca.if_else(at_root, crossed[k], false))
        stopped = ca.SX(0)
        if crossed:
            discount += ca.logic_and(at_root, searching) * _HALVING_DISCOUNT
            stopped, level, on_zero = stop_at_zero(
                {self.switches[k]: crossed[k] for k in crossed}, self.t, self.x, rate
            )
            state, surface = ca.if_else(stopped, on_zero, state), surface + ca.if_else(stopped, level, 0)
        modes = self._settled(self.x, self.modes, state, forced, late)
        for k, picked in crossed.items():
            modes[k] = ca.if_else(ca.logic_and(stopped, picked), self.modes[k], modes[k])
        state, modes = self._consistent(self.x, state, modes, is_first=True)
        truths = self._conditions(state, modes)
        opening = column(0 if each.at_start else truths[index] for index, each in enumerate(self.triggers))
        memory = ca.if_else(self.phase == int(Phase.START), opening, self.memory) if self.triggers else self.memory
        for _ in range(self._rounds()):
            (state, modes), memory = self._fired(state, modes, self._due(truths, memory)), truths
            truths = self._conditions(state, modes)
        endless = ca.sum1(self._due(truths, memory) != 0) if self.triggers else ca.SX(0)
        return column([ca.if_else(endless, 1, -discount), modes, truths, state]), surface

    def _settled(self, before: Any, modes: Any, state: Any, forced: list[Any] | None = None, late: Any = 0) -> Any:
        """The modes after the state goes from `before` to `state`: re-evaluated if `forced` or if their level moved.

        An equality in time holds at its own root, and where it held `late` ago, as `(t - lag) % 24 == 0` does.
        """
        old, new = self._levels(before, modes), modes
        for _ in range(max((switch.depth for switch in self.switches), default=0)):
            levels, bands, found = self._levels(state, new), self._bands(state, new), []
            for k, switch in enumerate(self.switches):
                fresh = outcome(switch, levels[k], bands[:, k])
                if switch.equality and forced:
                    crossed = ca.logic_and(ca.logic_and(self.phase == int(Phase.ROOT), forced[k]), modes[k] != 0)
                    recent = ca.fabs(levels[k]) < late * ca.fabs(ca.jacobian(levels[k], self.t))
                    fresh = ca.if_else(ca.logic_or(crossed, recent), 0, fresh)
                if self.early[k] and forced:
                    tied = ca.logic_and(self.phase == int(Phase.BEGIN), fresh == 0)
                    fresh = ca.if_else(tied, -ca.sign(ca.jacobian(levels[k], self.t)), fresh)
                changed = levels[k] != old[k]
                found.append(ca.if_else(ca.logic_or(forced[k], changed) if forced else changed, fresh, modes[k]))
            new = column(found)
        return new

    def _consistent(self, before: Any, state: Any, modes: Any, is_first: bool = False) -> tuple[Any, Any]:
        """The state with its algebraic equations solved, and the modes there."""
        if self._solve is None:
            return state, modes
        solved = self._solve(before, state, modes, is_first)
        found = self._settled(state, modes, solved)
        levels, bands = self._levels(solved, found), self._bands(solved, found)
        for k in (k for k, switch in enumerate(self.switches) if switch.depletion):
            holds = ca.logic_and(self.phase != int(Phase.START), modes[k] * levels[k] + bands[0, k] >= 0)
            found[k] = ca.if_else(holds, modes[k], found[k])
        return solved, found

    def _due(self, truths: Any, memory: Any) -> Any:
        """1 for each condition that has turned true, and the increase of each running total."""
        rows = zip(self.triggers, elements(truths), elements(memory), strict=True)
        return column(now - last if trigger.cumulative else now * (1 - last) for trigger, now, last in rows)

    def _fired(self, state: Any, modes: Any, fires: Any) -> tuple[Any, Any]:
        """The state and the modes after one round of events."""
        values, solved = list(elements(state)), state
        for index, trigger in enumerate(self.triggers):
            now, fire = column(values), fires[index]
            if index and trigger.reads_unknowns:
                solved, modes = self._consistent(solved, now, self._settled(solved, modes, now))
                now, values = solved, list(elements(solved))
            if not trigger.persistent:
                fire = fire * self._conditions(now, self._settled(solved, modes, now))[index]
            for place, value in trigger.after(state if trigger.reads_at_trigger else now).items():
                new = values[place] + fire * value if trigger.cumulative else value
                values[place] = ca.if_else(fire, new, values[place])
        now = column(values)
        return self._consistent(solved, now, self._settled(solved, modes, now))

    def _rounds(self) -> int:
        """The length of the longest cascade of events that can set each other off, up to `_MOST_ROUNDS`."""
        if not self.triggers:
            return 0
        state = ca.SX.sym("state", self.x.numel())
        conditions = self._conditions(*self._consistent(self.x, state, self._settled(self.x, self.modes, state)))
        reading = ca.Function("f", [state], [conditions], {"allow_free": True}).jac_sparsity(0, 0)
        reads = np.array(reading, dtype=bool)
        sets_off = np.array([reads[:, list(each.after(state))].any(axis=1) for each in self.triggers])
        np.fill_diagonal(sets_off, False)
        rounds, firing = 1, np.ones(len(self.triggers), dtype=bool)
        while rounds < _MOST_ROUNDS and (firing := firing @ sets_off).any():
            rounds += 1
        return rounds
