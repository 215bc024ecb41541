"""Giving dynamics further states and modes, after their own."""

from typing import Any, NamedTuple

import casadi as ca

from pyoed.spec.symbols import Symbols, column
from pyoed.spec.system import Dynamics

STORED_SIZE = 1e-100
"""The size of a state that only stores a value. It has no error, and no lane is far below this size."""


class Extension(NamedTuple):
    whole: Symbols  # of the extended dynamics
    inner: Symbols  # the parts of them that the original dynamics take
    states: Any  # the further ones
    modes: Any
    sizes: Any  # of all states
    slack: Any

    @classmethod
    def of(cls, dynamics: Dynamics, states: int, modes: Any) -> "Extension":
        """With so many further `states`, and the column of symbols `modes`."""
        t, x, u, p, q = inner = Symbols.of(dynamics.rate)
        first, count = 2 + dynamics.modes, x.numel()
        added, own_sizes, own_slack = (ca.SX.sym(name, states) for name in ("stored", "size", "slack"))
        sizes, slack = column([q[first : first + count], own_sizes]), column([q[first + count :], own_slack])
        whole = Symbols(t, column([x, added]), u, p, column([q[:first], modes, sizes, slack]))
        return cls(whole, inner, added, modes, sizes, slack)
