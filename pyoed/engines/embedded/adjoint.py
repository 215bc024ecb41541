"""The gradient in the controls, by walking the blocks' trails back."""

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.engines.embedded import explicit, stiff
from pyoed.engines.embedded.block import (
    EXPLICIT_STEP,
    HEADER,
    JUMPS,
    KINDS,
    READINGS,
    STATUS,
    STIFF_STEP,
    Block,
    load,
    run,
    splat,
)
from pyoed.engines.embedded.layout import Line, Task, enter, lay_out
from pyoed.numerics.cache import inlined, kernel
from pyoed.numerics.codegen import LANES
from pyoed.numerics.masks import any_of, where
from pyoed.numerics.references import by_reference
from pyoed.numerics.simd import claim, largest, total
from pyoed.spec.kernels import JUMP_ADJOINT, OUTPUT_ADJOINT


@inlined
def _backward(b: Block, line: Line, controls: Array, first: int, top: int, cotangent: Array, gradient: Array) -> None:
    """Walk the trail back, adding the block's share to `gradient`.

    A lane counts from its last reading with a cotangent on, so one that fails later, or has none, does no harm.
    """
    n, size, (times, outputs, lanes) = b.n, b.n + b.m, cotangent.shape
    back, mark, counts = b.peaks, times - 1, splat(0.0) > 0.0  # the peaks have room for the inputs too
    status = 2 + b.modes + 2 * b.base
    for point in range(len(line.grid) - 1, -1, -1):
        enter(b, line, controls, point)
        while top > 0 and largest(b.trail[top - 1]) // KINDS == point:
            kind, time, h = int(largest(b.trail[top - 1])) % KINDS, b.trail[top - 3], b.trail[top - 2]
            if kind == STATUS:  # the end of an experiment, to which the later ones pass nothing back
                top, counts = top - HEADER - status, counts & ~counts
                for j in range(status):
                    b.q[j] = b.trail[top + j]
                for i in range(size):
                    back[i] = splat(0.0)
                continue
            top -= HEADER + (explicit.STAGES * n if kind == EXPLICIT_STEP else n + (kind == JUMPS) * (2 + b.modes))
            x, moved = b.trail + top, counts & (h > 0.0)
            if kind == EXPLICIT_STEP and any_of(moved):
                explicit.step_adjoint(b, time, h, x, back, moved)
            elif kind == STIFF_STEP and any_of(moved):
                stiff.step_adjoint(b, time, where(moved, h, 1e-9 * b.span), x, back, moved)
            elif kind == JUMPS:
                for j in range(2 + b.modes):
                    b.q[j] = x[n + j]
                run(b, JUMP_ADJOINT, time, x, back, b.work)
                for i in range(size):
                    back[i] = where(moved, b.work[i] if i < n else back[i] + b.work[i], back[i])
            while kind == READINGS and mark >= 0 and line.readings[mark] == point:
                seed, used = b.work + size, counts & ~counts
                for c in range(outputs):
                    seed[c] = load(cotangent, (mark * outputs + c) * lanes + first)
                    used = used | (seed[c] != 0.0)
                if any_of(used):
                    run(b, OUTPUT_ADJOINT, time, x, seed, b.work)
                    for i in range(size):
                        back[i] += where(used, where(h > 0.0, b.work[i], np.nan), 0.0)
                counts, mark = counts | used, mark - 1
        for j in range(b.m if line.restarts[point] else 0):
            gradient[line.control_index[point, j]] += total(back[n + j])
            back[n + j] = splat(0.0)


@kernel
def pull(
    counter: Indices,
    task: Task,
    functions: Indices,
    line: Line,
    controls: Array,
    start: int,
    tops: Indices,
    trails: Array,
    memory: Array,
    cotangent: Array,
    gradients: Array,
) -> None:
    """Pull `cotangent` back along what `trajectory.integrate` kept, into `gradients` [all blocks, controls]."""
    turn = claim(counter)
    while turn < len(tops):
        first = (start + turn) * LANES
        b = by_reference(lay_out(task, functions, line, memory, trails, turn, first))
        _backward(b, line, controls, first, tops[turn], cotangent, gradients[start + turn])
        turn = claim(counter)
