"""The running maximum of an output, as one more state that changes only in jumps.

Between jumps an output is smooth, so its maximum lies at an end of the window, on either side of a jump, or where its
slope changes sign. That is made a root, and each jump then records the larger side. Sensitivities pass through the
jump like any others, so a maximum at a moving kink or dose has the right derivative.
"""

from typing import Any

import casadi as ca

from pyoed.problem.time_tolerance import time_tolerance
from pyoed.spec.switches import Switch
from pyoed.spec.symbols import along, column
from pyoed.spec.timeline import Phase

_LEAST = -1e100  # stands for an output of -inf, such as the logarithm of an empty compartment


def to_freeze(output: Any, t: Any, x: Any, rate: Any) -> list[Any]:
    """The output, and an expression with a kink where it turns. A kink's band keeps a plateau from chattering."""
    return [output, ca.fabs(along(output, (t, 1), (x, rate)))]


def turn(output: Any, t: Any, x: Any, rate: Any, others: list[Switch]) -> Switch:
    """That kink for a frozen output of algebraic states, whose `rate` is known only once the switches are frozen."""
    depth = 1 + max((each.depth for each in others), default=0)
    level = along(output, (t, 1), (x, rate))
    return Switch(level, ca.SX.sym("mode"), whole=False, sharp=False, on_state=True, depth=depth)


def is_timed(output: Any) -> bool:
    """Whether a function `(t, x, u, p)` reads the time or a control.

    At a point of the timeline those change before the jump, so the left limit there takes a reading of its own.
    """
    return output.jac_sparsity(0, 0).nnz() + output.jac_sparsity(0, 2).nnz() > 0


def with_present(record: Any, output: Any) -> Any:
    """The maximum up to now, from that up to the last jump. It is NaN if the output is."""
    return ca.if_else(output <= record, record, output)


def with_record(jump: Any, output: Any, place: int, since: float, start: float, symbols: list[Any]) -> Any:
    """The `jump` [endless, modes, memory, x], with the maximum of the frozen `output` from `since` on in `x[place]`.

    `symbols` are t, x, the modes, the phase, and 1 if the output `is_timed`.
    """
    t, x, modes, phase, timed = symbols
    first = jump.numel() - x.numel()
    moved = column([jump[first:], jump[1 : 1 + modes.numel(), :]])
    after = ca.fmax(ca.substitute(output, column([x, modes]), moved), _LEAST)
    before = ca.if_else(ca.logic_or(phase == int(Phase.ROOT), 1 - timed), _larger(x[place], output), x[place])
    record = ca.if_else(t <= since + 2 * time_tolerance(since, start), after, _larger(before, after))
    return column([jump[: first + place], record, jump[first + place + 1 :, :]])


def _larger(record: Any, value: Any) -> Any:
    """Unlike `fmax`, this does not average the derivatives at a tie."""
    return ca.if_else(value > record, value, record)
