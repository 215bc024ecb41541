"""What the integrator's kernels are given, and how a block lies in a thread's memory."""

from typing import Any, NamedTuple

from pyoed.arrays import Array, Indices
from pyoed.engines.embedded.block import (
    ROWS,
    Block,
    load,
    rows,
    splat,
)
from pyoed.numerics.cache import inlined
from pyoed.numerics.codegen import LANES
from pyoed.numerics.simd import pointer
from pyoed.spec.linear import Solver


class Task(NamedTuple):
    sizes: Array
    floors: Array
    parameters: Array  # [parameters, lanes], padded to whole blocks
    solver: Solver
    directions: int
    modes: int
    watched: int
    outputs: int
    rtol: float


class Line(NamedTuple):
    """A `Timeline`."""

    grid: Array
    ends: Array
    branches: Array
    phases: Indices
    control_index: Indices
    restarts: Any
    readings: Indices
    span: float
    opening: float


def working_rows(task: Task, inputs: int) -> int:
    """The rows that `lay_out` needs."""
    fixed = ROWS + len(task.parameters) + 2 * task.modes + 2 * task.watched + task.solver.size + task.outputs
    return fixed + 28 * len(task.floors) + 9 * inputs + 16


@inlined
def lay_out(task: Task, functions: Indices, line: Line, memory: Array, trails: Array, turn: int, first: int) -> Block:
    """The block of the lanes from `first` on, with the trail `trails[turn]` if there are any."""
    n, base, m, solver = len(task.floors), len(task.sizes), line.control_index.shape[1], task.solver
    lane = rows(memory)
    t = lane + ROWS
    u = t + 1
    p = u + m
    q = p + len(task.parameters)
    x = q + (2 + task.modes + 2 * base)
    watch = x + (5 * n + m)
    matrix = watch + (3 + 2 * task.watched)
    work = matrix + solver.size
    for j in range(len(task.parameters)):
        p[j] = load(task.parameters, j * task.parameters.shape[1] + first)
    # Without a trail, a step's stages go to the end of `work`.
    trail = rows(trails[turn]) if len(trails) else work + 7 * n
    capacity = trails.shape[1] // LANES - 1 if len(trails) else 0
    return Block(
        pointer(functions),
        task.directions,
        n,
        base,
        m,
        task.modes,
        task.watched,
        task.rtol,
        line.span,
        line.opening,
        pointer(task.floors),
        pointer(solver.diagonal),
        pointer(solver.steps),
        len(solver.steps),
        pointer(solver.sweeps),
        len(solver.sweeps),
        pointer(solver.terms),
        pointer(solver.trends),
        lane,
        t,
        u,
        p,
        q,
        x,
        x + n,
        x + 2 * n,
        x + 3 * n,
        x + 4 * n,
        watch,
        matrix,
        work,
        trail,
        capacity,
    )


@inlined
def enter(b: Block, line: Line, controls: Array, point: int) -> None:
    b.q[1] = splat(line.branches[point])
    for j in range(b.m):
        b.u[j] = splat(controls[line.control_index[point, j]])
