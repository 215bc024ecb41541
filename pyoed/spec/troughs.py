"""Troughs: outputs that are read just before the doses of their instant.

A dose may be given at a root, which an integrator meets before the point of the reading. So the timeline stops a
moment earlier, in the phase KNOT, and the jump there stores what these outputs need.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyoed.spec.extension import STORED_SIZE, Extension
from pyoed.spec.symbols import as_function, column
from pyoed.spec.system import SIGNED_FLOOR, System
from pyoed.spec.timeline import Phase


def with_troughs(system: System, function: Any, troughs: Sequence[int]) -> System:
    """`system.reading(function)`, whose outputs `troughs` take the states and inputs of the last KNOT's jump."""
    system, inner, rows = system.reading(function), system.dynamics, list(troughs)
    if not rows:
        return system
    reads = np.hstack([np.array(function.jac_sparsity(0, k), dtype=bool) for k in (1, 2)])
    needed = np.flatnonzero(reads[rows].any(axis=0)).tolist()
    if not needed:
        return system
    extension = Extension.of(inner, len(needed), ca.SX(0, 1))
    t, x, u, p, q = symbols = extension.inner
    count, first = function.nnz_in(1), 2 + inner.modes
    earlier = column([(x if inner.solved is None else inner.solved(*symbols))[:count], u[: function.nnz_in(2), :]])
    stored = ca.if_else(q[0] == int(Phase.KNOT), earlier[needed], extension.states)
    earlier[needed] = extension.states
    output = system.output(*symbols)
    output[rows] = function(t, earlier[:count], earlier[count:, :], p, q[first : first + count])[rows]
    seed = None if inner.watch is None else inner.watch.sx_in(5)
    dynamics = replace(
        inner,
        rate=as_function(extension.whole, column([inner.rate(*symbols), ca.SX(len(needed), 1)])),
        jump=as_function(extension.whole, column([inner.jump(*symbols), stored])),
        surface=as_function(extension.whole, inner.surface(*symbols)),
        watch=None if seed is None else as_function([*extension.whole, seed], inner.watch(*symbols, seed)),
        decisive=np.append(inner.decisive, [False] * len(needed)),
        kernels={},
        solved=None,
        stored=inner.stored + len(needed),
    )
    sizes = np.append(system.sizes, [STORED_SIZE] * len(needed))
    floors = np.append(system.floors, [SIGNED_FLOOR] * len(needed))
    return replace(system, dynamics=dynamics, output=as_function(extension.whole, output), sizes=sizes, floors=floors)
