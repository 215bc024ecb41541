"""The default design of a large model, next to that of a small one."""

import sys
from collections.abc import Iterator

import pyoed
from benchmarks import problems
from benchmarks.timing import ENGINES, Row, in_new_process, report, timed


def rows() -> Iterator[Row]:
    """A warm default run with 20 states, 10 parameters, 8 sensors and 200 times, against one of lotka-mixture."""
    for engine in ENGINES:
        yield {"engine": engine, **in_new_process("large", engine)[1]}


def _measure(engine: str) -> None:
    found = []
    for problem in (pyoed.examples.load("lotka-mixture"), problems.cascade()):
        pyoed.optimize(problem, starts=1, engine=engine)
        found.append(timed(pyoed.optimize, problem, engine=engine))
    (small, _), (large, result) = found
    even = pyoed.information_gain(problem, pyoed.even_design(problem), engine=engine).value
    report(
        {"seconds": large, "lotka-mixture": small, "ratio": large / small, "EIG": result.value, "evenly spaced": even}
    )


if __name__ == "__main__":
    _measure(sys.argv[1])
