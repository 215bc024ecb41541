"""Algebraic equations 0 = g(t, x, z) of index 1 as a rate, a root and a jump.

The state z follows the differentiated equations, z' = -g_z⁻¹ (g_t + g_x x'), and so drifts off the manifold g = 0 by
the integration's error. It serves only as a predictor. Rates, switches and outputs see z - g_z⁻¹ g, one step of
Newton's method, whose error is the square of the drift, and whose derivatives are those of the implicit function.
When even that error passes `_DRIFT`, the step counts as ending at a root, and the jump projects z back (Hairer and
Wanner, Solving Ordinary Differential Equations II, VII.2). Every other jump solves for z too: see `continuation.py`.

Each lane remembers the sign of det g_z. Beyond a change of it the rate is not a number, so no step leaps a singularity.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyoed.spec.continuation import Start, factorised, root, rounding_error
from pyoed.spec.loops import detached
from pyoed.spec.roots import outcome
from pyoed.spec.switches import Switch
from pyoed.spec.symbols import along, apply, as_function, column, elements, rewritten
from pyoed.spec.system import System
from pyoed.spec.timeline import Phase
from pyoed.spec.zeros import DISCRETE
from pyoed.tracing.tables import TABLES

_DRIFT = 1e-10  # the relative backward error of the corrected state
_ASTRAY = 1e6  # times that: one step of Newton's method may lead anywhere
_LEEWAY = 4.0  # in rounding errors, so that what the jump has solved counts as solved


class Variables(NamedTuple):
    """The symbols of a lowering. `running` is 0 while the time stands still."""

    t: Any
    x: Any
    u: Any
    phase: Any
    running: Any


class _Block:
    """Equations that are solved together, in terms of a state whose earlier blocks are solved."""

    def __init__(self, places: Sequence[int], x: Any, rows: Any) -> None:
        self.places = list(places)
        self.z, self.residual = x[self.places], rows[self.places]
        slopes, self.factors = factorised(self.residual, self.z)
        self.correction = self.factors.solve(self.residual)
        self.rounding = _LEEWAY * rounding_error(self.residual, self.z)
        self.allowed = _DRIFT * ca.fabs(slopes) @ ca.fabs(self.z) + self.rounding


class Manifold:
    """What a model's algebraic equations add to its lowering. Without any, it changes nothing.

    Args:
        rows: the frozen rates, and the residuals in the rows of the unknowns of `blocks`.
        orientations: those of the blocks that were eliminated, frozen too.
        carrier: the place of a state that is integrated, whose NaN fails the lane.
    """

    def __init__(
        self,
        variables: Variables,
        rows: Any,
        blocks: Sequence[Sequence[int]],
        orientations: list[Any],
        switches: list[Switch],
        carrier: int,
    ) -> None:
        self._variables, self._rows, self._switches, self._carrier = variables, rows, switches, carrier
        x, self._blocks = variables.x, [_Block(places, variables.x, rows) for places in blocks]
        self._z = column(block.z for block in self._blocks)
        self._orientations = column([*(block.factors.orientation for block in self._blocks), *orientations])
        self._signs = ca.SX.sym("sign", self._orientations.numel())
        self._inputs = ca.SX.sym("former", variables.u.numel() if blocks else 0)
        self.memory = column([self._signs, self._inputs])
        """What a lane remembers from one jump to the next: the signs of the determinants, and the inputs."""
        self._stages = self._in_turn(lambda block: block.correction)
        self.corrected = self._stages[-1]
        """The state with each block after one step of Newton's method."""
        errors = (  # a state that dies out falls far below its predictor's drift, which is then no measure of it
            ca.substitute(ca.fabs(block.residual), x, after)
            / ca.fmin(*(ca.substitute(block.allowed, x, each) for each in (before, after)))
            for block, before, after in zip(self._blocks, self._stages, self._stages[1:], strict=False)
        )
        self.drift = ca.mmax(column(errors)) if blocks else ca.SX(0, 1)
        """The error of `corrected`, as a share of what is allowed; empty without unknowns."""
        self.settled = self._in_turn(self._needed_correction)[-1]
        """The same as `corrected`, but bit for bit the state itself where a jump has just solved for it."""

    @property
    def _modes(self) -> Any:
        return column(switch.mode for switch in self._switches)

    def _in_turn(self, correction: Callable[[_Block], Any]) -> list[Any]:
        """The state before the first block is corrected, and after each."""
        stages = [x := self._variables.x]
        for block in self._blocks:
            stages.append(ca.SX(stages[-1]))
            stages[-1][block.places] = ca.substitute(block.z - correction(block), x, stages[-2])
        return stages

    def _needed_correction(self, block: _Block) -> Any:
        """Else rounding could undo a crossing at which an event has fired, and the event would fire again."""
        is_solved = ca.mmin(ca.fabs(block.residual) <= block.rounding)
        error = ca.fabs(ca.substitute(block.residual, block.z, block.z - block.correction))
        stays = ca.logic_or(is_solved, ca.mmax(error > _ASTRAY * block.allowed))
        return block.correction - ca.if_else(stays, detached(block.correction), 0)

    def reads_unknowns(self, value: Any) -> bool:
        return bool(self._blocks) and ca.depends_on(value, self._z)

    def banded(self, switch: Switch, with_band: Callable[[Switch], Switch]) -> Switch:
        """The switch with its band. The error of an unknown is that of the states from which it follows.

        Those are also the ones to be moved where a depletion stops at its zero.
        """
        if switch.barrier or not self.reads_unknowns(switch.level):
            return with_band(switch)
        found = with_band(replace(switch, level=ca.substitute(switch.level, self._variables.x, self.corrected)))
        if switch.depletion:
            return replace(found, depth=1 + max(each.depth for each in self._switches))
        return replace(switch, band=found.band)

    def rate(self) -> Any:
        """The rate of the states at the corrected point, and that of the predictor."""
        if not self._blocks:
            return self._rows
        t, x, running = self._variables.t, self._variables.x, self._variables.running
        rate, speeds = ca.substitute(self._rows, x, self.corrected), ca.SX.sym("speed", x.numel())
        for block in self._blocks:
            rate[block.places] = 0
        for block, stage in zip(self._blocks, self._stages, strict=False):
            own = -block.factors.solve(along(block.residual, (t, running), (x, speeds)))
            (rate[block.places],) = ca.substitute([own], [x, speeds], [stage, rate])
        return rate

    def guarded(self, rate: Any) -> Any:
        """`rate`, but not a number where a determinant has lost its sign."""
        if self._signs.is_empty():
            return rate
        stages = [*self._stages[:-1], *[self.corrected] * (self._signs.numel() - len(self._blocks))]
        pairs = zip(elements(self._orientations), stages, strict=True)
        orientations = column(ca.substitute(each, self._variables.x, stage) for each, stage in pairs)
        return self._failed_unless(orientations * self._signs > 0, rate)

    def _failed_unless(self, conditions: Any, vector: Any) -> Any:
        vector = ca.SX(vector)
        vector[self._carrier] += apply(ca.OP_IF_ELSE_ZERO, ca.logic_not(ca.mmin(conditions)), ca.SX(np.nan))
        return vector

    def solver(self) -> Callable[[Any, Any, Any, bool], Any] | None:
        """What `Jumper` takes as `solve`; None without unknowns."""
        if not self._blocks:
            return None
        x, u, phase = self._variables.x, self._variables.u, self._variables.phase
        old, is_guess = ca.SX.sym("old", x.numel() + u.numel()), ca.SX.sym("is_guess")
        may_restart, state = ca.SX.sym("may_restart"), ca.SX(x)
        for block, sign in zip(self._blocks, elements(self._signs), strict=False):
            solution = self._solution(block, old, Start(None, sign, is_guess, may_restart))
            state[block.places] = ca.substitute(solution, x, state)

        def solve(before: Any, after: Any, modes: Any, is_first: bool) -> Any:
            changes = column([after - before, modes - self._modes])
            has_switched = ca.logic_or(phase != int(Phase.ROOT), ca.norm_1(changes) != 0)  # else z has only drifted
            starts = phase == int(Phase.START) if is_first else ca.SX(0)
            given = [after, modes, column([before, self._inputs if is_first else u]), starts, has_switched]
            return ca.substitute([state], [x, self._modes, old, is_guess, may_restart], given)[0]

        return solve

    def _solution(self, block: _Block, old: Any, start: Start) -> Any:
        """The block's unknowns, continued from the `old` states and inputs along a straight line to the present."""
        x, rest = self._variables.x, ca.SX.sym("rest")
        poles = [each.level for each in self._switches if each.barrier and ca.depends_on(block.residual, each.mode)]
        live, count = self._thawed(column([block.residual, *poles])), len(block.places)
        moving = column(each for each, row in zip(elements(x), elements(self._rows), strict=True) if not row.is_zero())
        smooth, symbols, steps = _without_steps(live, moving)
        present = column([x, self._variables.u])
        places = sorted(set(ca.jacobian_sparsity(smooth, present).get_col()) - set(block.places))
        inputs = column(present[i] for i in places)
        gaps = ca.if_else(start.is_guess, 0, column(old[i] for i in places) - inputs)
        (path,) = ca.substitute([smooth], [inputs, symbols], [inputs + rest * gaps, steps])
        found = root(path[:count], block.z, rest, path[count:, :], start._replace(rest=ca.norm_1(gaps) != 0))
        correction = factorised(live[:count], block.z)[1].solve(live[:count])
        for _ in range(2):  # Newton's steps of length zero, which give the first and the second derivatives
            step = ca.substitute(correction, block.z, found)
            found = found - (step - detached(step))
        return found

    def _thawed(self, value: Any) -> Any:
        """`value` without barriers, and with the switches in the states following their levels."""
        for switch in reversed(self._switches):
            if switch.on_state and ca.depends_on(value, switch.mode):
                mode = ca.SX(0) if switch.barrier else outcome(switch, switch.level, ca.SX.zeros(2))
                value = ca.substitute(value, switch.mode, mode)
        return value

    def completed(self, jump: Any, surface: Any) -> tuple[Any, Any]:
        """The results of `Jumper.jump` from the settled state, and with this `memory` after the jumper's own."""
        if self.memory.is_empty():
            return jump, surface
        x, at_root = self._variables.x, self._variables.phase == int(Phase.ROOT)
        jump, surface = ca.substitute([jump, surface], [x], [ca.if_else(at_root, self.settled, x)])
        endless, modes, state = jump[0], jump[1 : 1 + self._modes.numel(), :], jump[-x.numel() :]
        signs = ca.sign(ca.substitute([self._orientations], [x, self._modes], [state, modes])[0])
        if self._blocks:  # a projection alone is no chatter, and the next step need not be short
            is_idle = ca.logic_and(ca.norm_1(modes - self._modes) == 0, endless <= 0)
            endless = ca.if_else(ca.logic_and(ca.logic_and(at_root, self.drift > 0.5), is_idle), -1, endless)
        inputs, state = self._variables.u[: self._inputs.numel(), :], self._failed_unless(ca.fabs(signs) == 1, state)
        return column([endless, jump[1 : -x.numel(), :], signs, inputs, state]), surface


def _without_steps(value: Any, moving: Any) -> tuple[Any, Any, Any]:
    """`value` with symbols for its piecewise constant terms that hold nothing `moving`; those symbols; and the terms.

    A control that picks among cases has no values between two of its own.
    """
    symbols: list[Any] = []
    steps: list[Any] = []

    def operation(code: int, *operands: Any) -> Any:
        found = apply(code, *operands)
        if not (code in DISCRETE or code in TABLES) or found.is_constant() or ca.depends_on(found, moving):
            return found
        steps.append(ca.substitute(found, column(symbols), column(steps)))
        symbols.append(ca.SX.sym("step"))
        return symbols[-1]

    return rewritten(as_function([column(ca.symvar(value))], value), operation), column(symbols), column(steps)


def without_states(system: System, places: Sequence[int]) -> System:
    """The system less the states at `places`, which stay zero: those that were eliminated."""
    dynamics, count = system.dynamics, system.states
    kept, modes = np.delete(np.arange(count), list(places)).tolist(), dynamics.modes
    if len(kept) in (0, count):
        return system
    t, _, u, p, _ = system.symbols
    own, status, every = ca.SX.sym("own", len(kept), 3), ca.SX.sym("status", 2 + modes), ca.SX.zeros(count, 3)
    every[kept, :] = own  # the states, their sizes and their slack
    symbols, arguments = ([t, each[:, 0], u, p, column([status, each[:, 1], each[:, 2]])] for each in (own, every))
    seeds = [] if dynamics.watch is None else [dynamics.watch.sx_in(5)]
    dynamics = replace(
        dynamics,
        rate=as_function(symbols, dynamics.rate(*arguments)[kept]),
        jump=as_function(symbols, dynamics.jump(*arguments)[[*range(1 + modes), *(1 + modes + i for i in kept)]]),
        surface=as_function(symbols, dynamics.surface(*arguments)),
        watch=as_function([*symbols, *seeds], dynamics.watch(*arguments, *seeds)) if seeds else None,
        decisive=dynamics.decisive[kept],
        kernels={},
        solved=None,
    )
    return System(dynamics, as_function(symbols, system.output(*arguments)), system.sizes[kept], system.floors[kept])
