"""Steady doses: dynamics that find their periodic steady state before the start, and go on from it.

The doses that come before a regimen's first are numbered -1, -2 and so on. Each lane counts them, and gives them at
roots in time. Before the start it repeats the last period for as long as `Shooting` asks, and then rests, so that the
engine finds it steady and begins the experiment. Earlier doses that fall after the start, as under a lag that is longer
than the interval, follow by the same count, and so does the rest of an infusion that is under way.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyoed.errors import InputError
from pyoed.problem.periodic import common_period, reaches, settling_states, steady_rows
from pyoed.problem.setting import Setting
from pyoed.problem.time_tolerance import COMPUTED, ROUNDING, STATED
from pyoed.spec.extension import Extension
from pyoed.spec.roots import CLEAR
from pyoed.spec.shooting import Shooting, Stage, select
from pyoed.spec.symbols import as_function, column, elements
from pyoed.spec.system import SIGNED_FLOOR, Dynamics
from pyoed.spec.timeline import Phase

_MOST_STATES = 30  # each lane keeps two matrices of this order
_INSTANT = 1e-5  # of the period: a shorter infusion is given as half a bolus at each end, which rounding cannot spoil
_LEAST_FLOOR = 1e-6  # of a state's size, below which the iteration does not seek its digits


class _Edge(NamedTuple):
    """The beginnings, or the ends, of one regimen's earlier doses."""

    state: int
    first: Any  # the time of number 0
    per_period: int
    bolus: Any
    number: Any  # the mode that holds the number of the next


class _SteadyDoses:
    def __init__(self, inner: Dynamics, setting: Setting, held_still: tuple[int, ...]) -> None:
        self.inner, self.model, self.equations = inner, setting.model, setting.equations
        self.start, self.rows = self.model.t0, steady_rows(self.model, self.equations).tolist()
        self.doses = [self.model.doses[self.equations.dose_index[row]] for row in self.rows]
        self.moving = self._moving(held_still)
        self.solved = self.moving or [0]
        self.shooting = Shooting(reaches(self.equations)[np.ix_(self.solved, self.solved)], self._is_linear())
        self.periods = ca.SX.sym("periods")  # by which the clock is ahead of the experiment's
        self.numbers = ca.SX.sym("numbers", sum(1 + bool(dose.duration) for dose in self.doses))
        modes = column([self.periods, self.numbers, self.shooting.memory.flat()])
        self.symbols = Extension.of(inner, len(self.solved), modes)
        self.t, self.x, _, _, q = self.symbols.inner
        self.phase, self.running, self.stage = q[0], q[1] >= self.start, self.shooting.memory.stage
        self.equilibrating = q[1] == -np.inf
        self.period, self.edges, self.infused, self.is_possible = self._regimens()
        cycles = ca.logic_and(self.stage > int(Stage.WAIT), self.stage < int(Stage.DONE))
        self.dosing = ca.logic_or(self.running, cycles)
        self.awake = ca.logic_or(self.dosing, self.equilibrating)

    def _moving(self, held_still: tuple[int, ...]) -> list[int]:
        """The states that change before the start."""
        rate, dosed = self.equations.rate(*self.equations.rate.sx_in()), {dose.state for dose in self.doses}
        changes = [name in dosed or not rate[i].is_zero() for i, name in enumerate(self.model.states)]
        found = [i for i in np.flatnonzero(settling_states(self.equations) & changes).tolist() if i not in held_still]
        if len(found) > _MOST_STATES:
            raise InputError(
                f"{len(found)} states at a periodic steady state are past the limit of {_MOST_STATES}. "
                "Drop steady=True, and give a run-in."
            )
        return found

    def _is_linear(self) -> bool:
        symbols = self.equations.rate.sx_in()
        rate, x = self.equations.rate(*symbols)[self.solved], symbols[1][self.solved]
        return not (self.inner.decisive[self.solved].any() or ca.depends_on(ca.jacobian(rate, x), x))

    def _regimens(self) -> tuple[Any, list[_Edge], Any, Any]:
        """The common period, the edges, the rates of infusion, and whether all intervals and durations are possible."""
        _, x, u, p, _ = self.symbols.inner
        arguments = (self.start, x[: len(self.model.states)], u[: len(self.model.controls), :], p)
        given, intervals = self.equations.doses(*arguments), self.equations.intervals(*arguments)
        period, counts = common_period([intervals[int(self.equations.dose_index[row])] for row in self.rows])
        edges, infused, numbers, is_possible = [], ca.SX.zeros(x.numel()), elements(self.numbers), period > 0
        for row, dose, count in zip(self.rows, self.doses, counts, strict=True):
            state, (time, amount, duration) = list(self.model.states).index(dose.state), elements(given[row, :].T)
            if not dose.duration:
                edges.append(_Edge(state, time, count, amount, next(numbers)))
                continue
            instant, is_possible = duration <= _INSTANT * period, ca.logic_and(is_possible, duration >= 0)
            half = ca.if_else(instant, amount / 2, 0)
            edges += [_Edge(state, at, count, half, next(numbers)) for at in (time, time + duration)]
            underway = ca.if_else(instant, 0, edges[-2].number - edges[-1].number)
            infused[state] += ca.if_else(underway, underway * amount / duration, 0)
        return period, edges, infused, is_possible

    def _at_start(self, edge: _Edge) -> Any:
        """The number of the first that does not come before the start."""
        elapsed = self.start - edge.first - 4 * ROUNDING * abs(self.start)
        return ca.fmin(ca.ceil(elapsed * edge.per_period / self.period - STATED), 0)

    def _next(self) -> tuple[Any, Any]:
        """The time of what comes next, and the place of its edge; -1 for the end of a period, and -2 for nothing."""
        shift, time, place = self.periods * self.period, ca.SX(self.start), ca.SX(-2)
        for k, edge in enumerate(self.edges):
            own = edge.first + (edge.number * self.period / edge.per_period + shift)
            is_due = ca.logic_and(self.dosing, edge.number < ca.if_else(self.running, 0, self._at_start(edge)))
            sooner = ca.logic_and(is_due, ca.logic_or(place < 0, own < time))
            time, place = ca.if_else(sooner, own, time), ca.if_else(sooner, k, place)
        ends = ca.logic_and(ca.logic_and(place < 0, self.stage < int(Stage.DONE)), ca.logic_not(self.equilibrating))
        return ca.if_else(ends, self.start + shift, time), ca.if_else(ends, -1, place)

    def _while_moving(self, condition: Any, changed: Any, kept: Any) -> Any:
        """Before the start, only the `moving` states change, and those only under the `condition`."""
        rows = enumerate(zip(elements(changed), elements(kept), strict=True))
        return column(ca.if_else(condition if i in self.moving else self.running, *pair) for i, pair in rows)

    def _rate(self) -> Any:
        rate, count = self.inner.rate(*self.symbols.inner) + ca.if_else(self.dosing, self.infused, 0), len(self.solved)
        return column([self._while_moving(self.awake, rate, ca.SX.zeros(rate.numel())), ca.SX(count, 1)])

    def _watch(self, margin: Any, ahead: Any) -> tuple[Any, Any]:
        """As `roots.watch`, with one more margin. The inner switches do not count while the lane rests."""
        seed, before = ca.SX.sym("seed", 1 + self.inner.watched), ca.SX.sym("before")
        seen = column([CLEAR, 0]) if self.inner.watch is None else self.inner.watch(*self.symbols.inner, seed)
        share, passed = ca.if_else(self.awake, seen[0], CLEAR), ca.logic_and(self.awake, seen[1])
        share = ca.if_else(share < CLEAR, share, ca.fmax(share, CLEAR + ahead))
        share = ca.if_else(margin < 0, ca.fmin(share, ca.fmax(before / (before - margin), 0)), share)
        return column([seed, before]), column([share, ca.logic_or(passed, margin < 0), seen[2:, :], margin])

    def _own_jump(self, place: Any) -> tuple[Any, Any, Any]:
        """The modes, the inner states and the stored ones after a dose, or else after the end of a period."""
        x, symbols, solved, dosed = self.x, self.symbols, self.solved, ca.SX(self.x)
        for k, edge in enumerate(self.edges):
            dosed[edge.state] += ca.if_else(place == k, edge.bolus, 0)
        counted = self.numbers + (ca.DM(range(len(self.edges))) == place)
        rtol = symbols.slack[-1] / (SIGNED_FLOOR * symbols.sizes[-1])
        floors = symbols.slack[solved] / rtol + _LEAST_FLOOR * symbols.sizes[solved]
        move, restarted = self.shooting.move(x[solved], symbols.states, symbols.sizes[solved], floors, rtol), ca.SX(x)
        restarted[solved] = move.state
        again, is_over = move.memory.stage < int(Stage.DOUBLE), move.memory.stage >= int(Stage.DONE)
        numbers = self.numbers - again * ca.DM([edge.per_period for edge in self.edges])
        ended = column([ca.if_else(is_over, 0, self.periods + again), numbers, move.memory.flat()])
        modes = select(place < 0, ended, column([self.periods, counted, self.shooting.memory.flat()]))
        stored = ca.if_else(place < 0, ca.if_else(is_over, 0, move.iterate), symbols.states)
        return modes, select(place < 0, restarted, dosed), stored

    def dynamics(self) -> Dynamics:
        inner, symbols, (t, x, u, p, q) = self.inner, self.symbols, self.symbols.inner
        time, place = self._next()
        band = 4 * ROUNDING * ca.fabs(time) + self.running * COMPUTED * ca.fabs(time - self.start) + 1e-300
        margin = ca.if_else(place > -2, time - t - band, 1)
        is_own = ca.logic_and(self.phase == int(Phase.ROOT), margin < 0)
        if inner.watch is not None:  # a root of the model at the same instant has its own jump, and goes first
            passed = inner.watch(*symbols.inner, ca.SX.zeros(1 + inner.watched))[1]
            is_own = ca.logic_and(is_own, ca.logic_not(ca.logic_and(self.awake, passed)))
        modes, state, stored = self._own_jump(place)
        status = column([ca.if_else(is_own, int(Phase.SETTLE), self.phase), q[1:]])
        after = inner.jump(t, select(is_own, state, x), u, p, status)
        opens, state = self.phase == int(Phase.START), after[1 + inner.modes :]
        first = column([1, *map(self._at_start, self.edges), ca.SX.zeros(self.shooting.memory.flat().numel())])
        is_sound = ca.logic_and(self.is_possible, self.running <= (self.stage == int(Stage.DONE)))
        jump = [
            ca.if_else(ca.logic_and(is_own, after[0] <= 0), -1, after[0]),
            after[1 : 1 + inner.modes, :],
            ca.if_else(opens, first, select(is_own, modes, symbols.modes)),
            ca.if_else(opens, state, self._while_moving(1, state, x)),
            ca.if_else(is_own, stored, symbols.states) + ca.if_else(is_sound, 0, np.nan),
        ]
        # A lane that has failed waits for ever for a root, so the engine reports that it found no steady state.
        seed, watched = self._watch(margin, ca.logic_or(place > -2, self.stage == int(Stage.FAILED)))
        return replace(
            inner,
            rate=as_function(symbols.whole, self._rate()),
            jump=as_function(symbols.whole, column(jump)),
            surface=as_function(symbols.whole, ca.if_else(is_own, t - time, inner.surface(*symbols.inner))),
            watch=as_function([*symbols.whole, seed], watched),
            decisive=np.append(inner.decisive, [False] * len(self.solved)),
            kernels={},
            solved=None if inner.solved is None else as_function(symbols.whole, inner.solved(*symbols.inner)),
            stored=len(self.solved),
        )


def with_steady_doses(dynamics: Dynamics, setting: Setting, held_still: tuple[int, ...]) -> Dynamics:
    """The `dynamics` of a setting with steady doses, from dynamics that give each regimen from its first dose on."""
    return _SteadyDoses(dynamics, setting, held_still).dynamics()
