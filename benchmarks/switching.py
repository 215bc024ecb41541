"""What movable switches gain, and what they cost."""

import time
from collections.abc import Iterator

import numpy as np

import pyoed
from benchmarks import problems
from benchmarks.timing import Row

_FRESH = 2024


def _movable(problem: pyoed.Problem) -> pyoed.Problem:
    controls = {name: each.replace(movable=each.intervals > 1) for name, each in problem.controls.items()}
    return problem.replace(controls=controls)


def _searched(problem: pyoed.Problem) -> tuple[float, float]:
    """The value of the search's design, and its CPU seconds without compiling."""
    criterion = pyoed.Fisher("d", relative=True) if problem.is_point_guess else "eig"
    pyoed.optimize(problem, criterion, time_limit=1)
    began = time.process_time()
    result = pyoed.optimize(problem, criterion)
    seconds = time.process_time() - began
    if problem.is_point_guess:
        return result.value / np.log(10), seconds
    return pyoed.information_gain(problem, result, seed=_FRESH, precision=0.003).value, seconds


def rows() -> Iterator[Row]:
    """Fixed and movable switches: log10 det F for the reactor, else the gain to a standard error of 0.003."""
    cases = {name: pyoed.examples.load(name) for name in pyoed.examples.NAMES}
    for name, problem in {"Pyomo.DoE's reactor": problems.pyomo_reactor(), **cases}.items():
        (fixed, first), (free, second) = _searched(problem), _searched(_movable(problem))
        intervals = max(each.intervals for each in problem.controls.values())
        values = {"fixed": f"{fixed:.3f}", "movable": f"{free:.3f}", "more": f"{free - fixed:.3f}"}
        yield {"case": name, "intervals": intervals, **values, "CPU time, movable / fixed": second / first}
