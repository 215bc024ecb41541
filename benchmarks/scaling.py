"""Time and memory at ten times the usual candidate times, and ten times the usual nodes."""

import math
import sys
from collections.abc import Iterator

import numpy as np

import pyoed
from benchmarks.timing import ENGINES, Row, gradient_seconds, in_new_process, report, timed

SIZES = {"usual": (96, 6), "960 times": (960, 6), "361 nodes": (96, 19)}


def rows() -> Iterator[Row]:
    """The tilt on lotka-lognormal, usually 96 times and 36 nodes. Growth is the power of the size that time follows."""
    for engine in ENGINES:
        found = {size: in_new_process("scaling", engine, size)[1] for size in SIZES}
        for size, row in found.items():
            growth = {
                f"{what.split()[0]} growth": "" if size == "usual" else math.log10(row[what] / found["usual"][what])
                for what in ("gradient ms", "solve s")
            }
            yield {"engine": engine, "size": size, **row, **growth}


def _measure(engine: str, count: int, order: int) -> None:
    pyoed.optimize(pyoed.examples.load("lotka-lognormal"), "tilt", starts=1, engine=engine)
    times = 12 * np.arange(1, count + 1) / count
    problem = pyoed.examples.load("lotka-lognormal", times=times, nodes=pyoed.GaussHermite(order))
    gradient = gradient_seconds(pyoed.Objective(problem, "tilt", engine=engine), problem, 50)
    report(
        {"gradient ms": 1e3 * gradient, "solve s": timed(pyoed.optimize, problem, "tilt", starts=1, engine=engine)[0]}
    )


if __name__ == "__main__":
    _measure(sys.argv[1], *SIZES[sys.argv[2]])
