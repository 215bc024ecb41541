"""Newton's shooting method for the stable fixed point of the map F over one period, as a state machine in a lane.

An engine only integrates and jumps. So the lane runs one period after another, and the jump at the end of each takes
the iteration one stage on. The iterate is a set of stored states, and everything else is kept in modes.

With the residual r = F(x) - x and the monodromy matrix M = F'(x) from differences, N periods of the linearised map
move x by (I + M + ... + M^(N-1)) r. Doubling N takes two matrix products (Smith's iteration), and tends to Newton's
step if M is stable. Unlike a solve with I - M, this keeps conserved totals, and is not drawn to an unstable orbit. N is
the trust region: it stops doubling where a state would change its sign or a mode grows, and a step whose outcome the
linear model did not predict is damped.

Modes have no derivatives. Sensitivities and adjoints come from the last few steps, x ← x + (I - M)⁻¹ r with M held,
which are differentiated like any jump: their derivatives converge to those of the fixed point as their values do.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca

from pyoed.arrays import Mask
from pyoed.spec.symbols import column


@dataclass(frozen=True)
class Tuning:
    """Changes of a state are measured as shares of its magnitude."""

    difference: float = 1e-3  # the least step of a finite difference; a Newton step this small leaves M as it is
    first_periods: float = 16.0  # the limit on N in a nonlinear model, and its factor after a good step
    most_periods: float = 2.0**22
    neutral: float = 1e-10  # a mode that decays by less in a period counts as conserved
    drift: float = 1e-12  # and it may move by this much in a period, from rounding
    misprediction: float = 0.6  # of a step; Michaelis-Menten elimination near saturation gives 0.5
    damping: float = 1 / 3
    iterations: int = 80
    calm_steps: tuple[int, int] = (2, 3)  # within the tolerance, which end the search in a linear and a nonlinear model
    chord_steps: int = 10  # after which M is taken anew
    astray: float = 0.1  # and so it is in place of a chord step this large
    loosest: tuple[float, float] = (30.0, 1e-3)  # integration noise may raise the tolerance by this factor, to this


TUNING = Tuning()


class Stage(IntEnum):
    """What the lane does until the next jump."""

    WAIT = 0
    RESIDUAL = 1  # a period from the iterate
    PROBE = 2  # a period from the iterate with one state raised, for a column of M
    CHORD = 3  # a period from the iterate, for a step with M held
    DOUBLE = 4  # no time passes in this and the next
    STEP = 5
    DONE = 6
    FAILED = 7


class Memory(NamedTuple):
    stage: Any
    end: Any  # [n]: F(x)
    residual: Any  # [n]
    step: Any  # [n]: the last Newton step, in full
    share: Any  # of that step, which was taken; 0 if there is none to check
    power: Any  # [n, n]: M^N
    series: Any  # [n, n]: M + ... + M^(N-1)
    periods: Any  # N
    limit: Any  # on N
    complete: Any  # whether a larger N would change nothing
    unstable: Any  # whether a growing mode has been seen
    count: Any  # of the probes, or of the chord steps
    calm: Any
    iterations: Any

    def flat(self) -> Any:
        return column(entry for part in self for entry in part.nonzeros())


class Move(NamedTuple):
    """The outcome of a jump."""

    memory: Memory
    iterate: Any  # [n]
    state: Any  # [n]: where the next period begins


class Shooting:
    """For n states, of which the one of a column may act on that of a row where `coupled` [n, n] is true.

    `x` is the state at the end of a period, `iterate` the stored one, and `floors` [n] what is added to a state's
    magnitude where its changes are measured. A `linear` F needs one M, from differences of any size.
    """

    def __init__(self, coupled: Mask, linear: bool) -> None:
        self._count, self._linear = len(coupled), linear
        self._pattern = ca.sparsify(ca.DM(coupled * 1.0) + ca.DM.eye(self._count)).sparsity()
        shapes = dict.fromkeys(("end", "residual", "step"), self._count)
        shapes |= dict.fromkeys(("power", "series"), self._pattern)
        self.memory = Memory(*(ca.SX.sym(name, shapes.get(name, 1)) for name in Memory._fields))

    def move(self, x: Any, iterate: Any, sizes: Any, floors: Any, rtol: Any) -> Move:
        """The jump at the end of a period, or after a stage in which no time passes."""
        self._x, self._iterate, self._sizes, self._floors, self._rtol = x, iterate, sizes, floors, rtol
        self._small = ca.fmax(ca.sqrt(rtol), TUNING.difference)
        moves = {
            Stage.WAIT: self._to(
                Stage.RESIDUAL, x, limit=TUNING.most_periods if self._linear else TUNING.first_periods
            ),
            Stage.RESIDUAL: self._first_probe() if self._linear else self._checked(),
            Stage.PROBE: self._probed(),
            Stage.CHORD: self._chord(),
            Stage.DOUBLE: self._doubled(),
        }
        return reduce(
            lambda rest, own: _either(self.memory.stage == int(own), moves[own], rest), moves, self._stepped()
        )

    def _to(self, stage: Any, iterate: Any = None, offset: Any = 0, **changes: Any) -> Move:
        iterate = self._iterate if iterate is None else iterate
        changed = {name: ca.SX(value) for name, value in {"stage": 1.0 * stage, **changes}.items()}
        return Move(self.memory._replace(**changed), iterate, iterate + offset)

    def _magnitudes(self, *states: Any) -> Any:
        return reduce(ca.fmax, map(ca.fabs, (self._iterate, *states))) + self._floors

    def _norm(self, change: Any, *states: Any) -> Any:
        return ca.mmax(ca.fabs(change) / self._magnitudes(*states))

    def _differences(self, end: Any) -> Any:
        """[n]: by how much each state is raised for its column of M."""
        return _detached(self._magnitudes(end) + self._sizes if self._linear else self._small * self._magnitudes(end))

    def _only(self, place: Any, vector: Any) -> Any:
        return ca.if_else(ca.DM(range(self._count)) == place, vector, 0)

    def _first_probe(self, **changes: Any) -> Move:
        x, offset = self._x, self._only(0, self._differences(self._x))
        return self._to(Stage.PROBE, None, offset, end=x, residual=x - self._iterate, count=0, **changes)

    def _checked(self) -> Move:
        """Damp the last step if the residual is not as predicted, in the norm of Deuflhard's monotonicity test."""
        m, x, taken = self.memory, self._x, self.memory.share * self.memory.step
        surprise = x - self._iterate - (1 - m.share) * m.residual - m.share * (m.power @ m.residual)
        length, error = (self._norm(each, x, self._iterate - taken) for each in (taken, surprise + m.series @ surprise))
        is_bad = _all([error > TUNING.misprediction * length, length > self._small, m.share * m.periods > 1])
        back = self._moved(self._iterate - (1 - TUNING.damping) * taken)
        widened = ca.if_else(m.share == 1, ca.fmax(m.limit, TUNING.first_periods * m.periods), 2 * m.share * m.periods)
        accepted = self._first_probe(limit=ca.if_else(m.share, widened, m.limit))
        return _either(is_bad, self._to(Stage.RESIDUAL, back, share=TUNING.damping * m.share), accepted)

    def _probed(self) -> Move:
        """Store a column of M. Once a mode has grown, states that stay at exactly zero are not probed.

        An infection that has not begun is unstable in that way, and yet it is the state that a run-in would keep.
        """
        m, differences = self.memory, self._differences(self.memory.end)
        absent = ca.logic_and(m.unstable, ca.logic_and(self._iterate == 0, m.end == 0))
        slopes = ca.project((self._x - m.end) @ ((1 - absent) / differences).T, self._pattern)
        chosen = ca.project(ca.repmat(m.count == ca.DM(range(self._count)).T, self._count, 1), self._pattern)
        power, following = self._matrix(chosen, slopes, m.power), m.count + 1
        stage = ca.if_else(following < self._count, int(Stage.PROBE), int(Stage.DOUBLE))
        nothing = {"series": ca.SX.zeros(self._pattern), "periods": 1, "complete": 0}
        return self._to(stage, None, self._only(following, differences), power=power, count=following, **nothing)

    def _matrix(self, chosen: Any, first: Any, second: Any) -> Any:
        return ca.project(ca.if_else(chosen, first, second), self._pattern)

    def _doubled(self) -> Move:
        m, weights = self.memory, self._magnitudes(self.memory.end)
        series, power = (
            ca.project(each, self._pattern) for each in (m.series + m.power + m.power @ m.series, m.power @ m.power)
        )
        target = m.end + series @ m.residual
        grows = ca.logic_not(ca.fabs(ca.trace(power)) <= 2 * self._count)  # the sum of the eigenvalues' powers
        crosses = ca.mmax(ca.logic_and(self._crosses(target, m.end), ca.fabs(target) > self._negligible))
        is_near = self._norm(target - self._iterate, m.end) < self._small
        is_trusted = self._linear or ca.logic_and(ca.logic_not(crosses), ca.logic_or(m.periods < m.limit, is_near))
        change = ca.mmax(ca.fabs(power - m.power) @ weights / weights)
        complete = ca.logic_or(change < TUNING.neutral * m.periods, 2 * m.periods >= TUNING.most_periods)
        stage = ca.if_else(complete, int(Stage.STEP), int(Stage.DOUBLE))
        doubled = self._to(stage, series=series, power=power, periods=2 * m.periods, complete=complete)
        stopped = self._to(Stage.STEP, unstable=ca.logic_or(m.unstable, grows))
        return _either(ca.logic_and(ca.logic_not(grows), 1.0 * is_trusted), doubled, stopped)

    def _stepped(self) -> Move:
        m = self.memory
        target = self._signed(m.end + m.series @ m.residual, m.end)
        step = target - self._iterate
        is_last = m.complete if self._linear else ca.logic_and(m.complete, self._norm(step, m.end) < self._small)
        stage = ca.if_else(is_last, int(Stage.CHORD), int(Stage.RESIDUAL))
        stage = ca.if_else(m.iterations < TUNING.iterations, stage, int(Stage.FAILED))
        return self._to(stage, self._moved(target), step=step, share=1, count=0, calm=0, iterations=m.iterations + 1)

    def _chord(self) -> Move:
        m, x, residual = self.memory, self._x, self._x - self._iterate
        target = self._signed(x + m.series @ residual, x)
        length, (factor, most) = self._norm(target - self._iterate, x), TUNING.loosest
        tolerance = ca.fmin(self._rtol * ca.fmin(ca.fmax(m.count * m.count / 2, 1), factor), most)
        rests = self._norm(m.power @ residual, x) < TUNING.drift + tolerance / TUNING.most_periods
        calm = ca.logic_and(length < tolerance + 1e-2 * TUNING.drift * m.periods, rests) * (m.calm + 1)
        stage = ca.if_else(calm < TUNING.calm_steps[not self._linear], int(Stage.CHORD), int(Stage.DONE))
        goes_on = ca.logic_and(length < TUNING.astray, ca.logic_or(m.count < TUNING.chord_steps, calm))
        return _either(goes_on, self._to(stage, target, count=m.count + 1, calm=calm), self._first_probe())

    @property
    def _negligible(self) -> Any:
        return 1e-2 * self._rtol * self._sizes

    def _crosses(self, target: Any, end: Any) -> Any:
        """[n]: the states that keep their sign over a period, and would have the other at `target`."""
        return ca.logic_and(ca.sign(target) * ca.sign(end) < 0, ca.sign(self._iterate) * ca.sign(end) >= 0)

    def _signed(self, target: Any, end: Any) -> Any:
        """`target`, with the states that have crossed zero by a negligible amount mirrored back."""
        slipped = ca.logic_and(self._crosses(target, end), ca.fabs(target) <= self._negligible)
        return target - ca.if_else(slipped, 2 * _detached(target), 0)

    def _moved(self, target: Any) -> Any:
        """The value of `target` with the derivatives of the iterate, which hold those of the conserved totals."""
        return _detached(target) + (self._iterate - _detached(self._iterate))


def _detached(value: Any) -> Any:
    """The value, exactly unless it is below 1e-105, without a derivative."""
    return ca.floor(value * 2.0**400) * 2.0**-400


def _all(conditions: Iterable[Any]) -> Any:
    return reduce(ca.logic_and, conditions)


def select(condition: Any, first: Any, second: Any) -> Any:
    """`if_else` of two expressions of one pattern, which makes no node for the entries that they share."""
    pairs = zip(first.nonzeros(), second.nonzeros(), strict=True)
    return ca.SX(first.sparsity(), column(a if ca.is_equal(a, b) else ca.if_else(condition, a, b) for a, b in pairs))


def _either(condition: Any, first: Move, second: Move) -> Move:
    memory = Memory(*(select(condition, *pair) for pair in zip(first.memory, second.memory, strict=True)))
    return Move(memory, select(condition, first.iterate, second.iterate), select(condition, first.state, second.state))
