"""Blocks of lanes along a timeline, forward in time."""

from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.engines.embedded import roots
from pyoed.engines.embedded.block import (
    CAUSE,
    CLOCK,
    FAILED_AT,
    FAINT,
    HEADER,
    LOOSE,
    PROPOSED,
    QUICK,
    RAPID,
    READINGS,
    ROWS,
    STALE,
    STATUS,
    STEPS,
    STIFF_STEPS,
    Block,
    close_record,
    run,
    splat,
)
from pyoed.engines.embedded.layout import Line, Task, enter, lay_out
from pyoed.engines.embedded.stepping import LONGEST, advance
from pyoed.numerics.cache import inlined, kernel
from pyoed.numerics.codegen import LANES
from pyoed.numerics.masks import any_of, where
from pyoed.numerics.references import by_reference
from pyoed.numerics.simd import claim, store
from pyoed.spec.kernels import OUTPUT, RADIUS
from pyoed.spec.timeline import Phase

_DWARFED = 3e-4  # a lane whose state stays below this share of its size, and near its floor, is integrated again
_PASSES = 4
_START = int(Phase.START)


@inlined
def _begin(b: Block, cause: Any, failed_at: Any) -> None:
    """Forget all but the sizes, and the failures of earlier experiments."""
    lane, n = b.lane, b.n
    for i in range(ROWS):
        lane[i] = splat(0.0)
    for i in range(n):
        b.x[i] = b.peaks[i] = splat(0.0)
    for j in range(b.modes):
        b.q[2 + j] = splat(0.0)
    for i in range(b.base):
        b.q[2 + b.modes + i], b.q[2 + b.modes + b.base + i] = b.sizes[i], (b.rtol * b.floors[i]) * b.sizes[i]
    lane[CAUSE], lane[FAILED_AT], lane[QUICK], lane[PROPOSED] = cause, failed_at, splat(np.inf), splat(LONGEST * b.span)


@inlined
def _forward(
    b: Block, line: Line, controls: Array, first: int, readings: Array, begin: int, stop: int, mark: int, top: int
) -> int:
    """Run the experiment of the points from `begin` to `stop`, and write its readings, which start at `mark`.

    Gives the top of the trail, or -1 if it is full.
    """
    lane, n, (times, outputs, lanes) = b.lane, b.n, readings.shape
    restart, status, entered = 0.0, 2 + b.modes + 2 * b.base, lane[CAUSE] == 0.0
    for point in range(begin, stop):
        start, end = line.grid[point], line.ends[point]
        time = splat(start) if start < np.inf else line.grid[point - 1] + lane[CLOCK]
        enter(b, line, controls, point)
        if line.phases[point]:
            lane[RAPID] = splat(0.0)
            top = roots.jump(b, line.phases[point], lane[CAUSE] == 0.0, time, point, top)
        alive = lane[CAUSE] == 0.0
        if b.capacity and mark < times and line.readings[mark] == point:
            if top < 0 or top + n + HEADER > b.capacity:
                return -1
            for i in range(n):
                b.trail[top + i] = b.x[i]
            top = close_record(b, top + n, time, where(alive, 1.0, 0.0), READINGS, point)
        while mark < times and line.readings[mark] == point:
            run(b, OUTPUT, time, b.x, b.x, b.work)
            for c in range(outputs):
                store(readings, (mark * outputs + c) * lanes + first, where(alive, b.work[c], np.nan))
            mark += 1
        if line.restarts[point]:
            restart, lane[STALE] = start, splat(1.0)
            if b.m and end > start:
                run(b, RADIUS, time, b.x, b.x, b.work)
                lane[QUICK] = where(b.work[0] < 1e14 / line.span, 1.0 / b.work[0], np.inf)
        if end > start and top >= 0:
            top = advance(b, start, end, start - restart, point, point - begin, top)
            if point == begin:  # only the run to the first steady state takes time there
                lane[FAILED_AT] = where(entered & (lane[CAUSE] > 0.0), -np.inf, lane[FAILED_AT])
        if top < 0:
            return top
    if not b.capacity:
        return top
    if top + status + HEADER > b.capacity:
        return -1
    for j in range(status):
        b.trail[top + j] = b.q[j]
    return close_record(b, top + status, splat(0.0), splat(0.0), STATUS, stop - 1)


@inlined
def _resize(b: Block) -> bool:
    """Give the lanes their own sizes where those are far below the system's. True if there are any."""
    sound, resized = (b.lane[CAUSE] == 0.0) & (b.lane[LOOSE] == 0.0), False
    for i in range(b.n - 1, -1, -1):
        peak, floor = b.peaks[i % b.base], max(b.floors[b.n - b.base + i % b.base], FAINT)  # a direction's, if any
        dwarfed = sound & (peak > 1e-200) & (peak < min(100 * floor, _DWARFED) * b.sizes[i])
        b.sizes[i], resized = where(dwarfed, peak, b.sizes[i]), resized or any_of(dwarfed)
    return resized


@kernel
def integrate(
    counter: Indices,
    task: Task,
    functions: Indices,
    line: Line,
    controls: Array,
    start: int,
    tops: Indices,
    trails: Array,
    memory: Array,
    readings: Array,
    report: Array,
) -> None:
    """Integrate the `len(tops)` blocks from `start` on, keeping `trails` [blocks, numbers] unless there are none.

    The lanes are padded to whole blocks. `readings` [times, outputs, lanes] and `report` [4, lanes] get the parts of
    a `Propagation`, and `tops` the length of each trail, or -1 where it was too short.
    """
    turn = claim(counter)
    while turn < len(tops):
        first, top, begin, mark = (start + turn) * LANES, 0, 0, 0
        b = by_reference(lay_out(task, functions, line, memory, trails, turn, first))
        failed_at, cause, steps, stiff_steps = splat(np.nan), splat(0.0), splat(0.0), splat(0.0)
        while begin < len(line.grid) and top >= 0:  # each experiment begins afresh, and finds its own sizes
            stop, bottom = begin + 1, top
            while stop < len(line.grid) and line.phases[stop] != _START:
                stop += 1
            while mark < len(line.readings) and line.readings[mark] < begin:
                mark += 1
            for i in range(b.n):
                b.sizes[i] = splat(task.sizes[i % b.base])
            for done in range(1, _PASSES + 1):
                _begin(b, cause, failed_at)
                top = _forward(b, line, controls, first, readings, begin, stop, mark, bottom)
                if top < 0 or done == _PASSES or not _resize(b):
                    break
            begin, failed_at, cause = stop, b.lane[FAILED_AT], b.lane[CAUSE]
            steps, stiff_steps = steps + b.lane[STEPS], stiff_steps + b.lane[STIFF_STEPS]
        for row, values in enumerate((failed_at, cause, steps, stiff_steps)):
            store(report, row * report.shape[1] + first, values)
        tops[turn] = top
        turn = claim(counter)
