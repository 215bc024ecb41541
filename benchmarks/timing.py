"""What the benchmarks share: clocks, engines and fresh processes."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

import pyoed
from pyoed.arrays import Array
from pyoed.engines.julia.environment import status

Row: TypeAlias = dict[str, Any]
Value = TypeVar("Value")

ENGINES = ("embedded", "julia") if status().ready else ("embedded",)


def timed(function: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[float, Value]:
    began = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - began, value


def gradient_seconds(objective: Callable[[Array, Array], Any], problem: pyoed.Problem, calls: int) -> float:
    """The median over calls at new points, with every weight inside (0, 1), so that nothing is reused or skipped."""
    rng, shape, seconds = np.random.default_rng(0), (len(problem.times), len(problem.sensors)), []
    for _ in range(calls + 1):
        controls = problem.control_rules.from_unit(rng.random(len(problem.control_rules.low)))
        seconds.append(timed(objective, controls, rng.uniform(0.5, 1.5, shape) * problem.budget / np.prod(shape))[0])
    return statistics.median(seconds[1:])


def in_new_process(module: str, *arguments: object, **environment: str) -> tuple[float, Row]:
    """The wall time of `python -m benchmarks.<module>`, and what it passed to `report`."""
    command = [sys.executable, "-W", "ignore", "-m", f"benchmarks.{module}", *map(str, arguments)]
    seconds, output = timed(
        subprocess.check_output, command, env=os.environ | environment, cwd=Path(__file__).parent.parent
    )
    return seconds, json.loads(output.splitlines()[-1])


def report(row: Row) -> None:
    """Hand `row` to the parent, with this process's peak memory. Linux only."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps({**row, "peak MB": int(peak.split()[1]) // 1024}))
