"""Several experiments, and limits on states: their cost, and the published problems."""

import sys
from collections.abc import Iterator

import numpy as np
from scipy import integrate

import pyoed
from benchmarks import problems
from benchmarks.timing import ENGINES, Row, in_new_process, report, timed


def costs() -> Iterator[Row]:
    """A warm search for ten experiments of lotka-lognormal against one, each in a process of its own."""
    for engine in ENGINES:
        for criterion in ("eig", "d"):
            one, *tens = (
                in_new_process("studies", engine, criterion, *size)[1] for size in ((1, 10), (10, 10), (10, 100))
            )
            for budget, ten in zip((10, 100), tens, strict=True):
                ratios = {f"{name} ratio": ten[name] / one[name] for name in ("seconds", "peak MB")}
                yield {"engine": engine, "criterion": criterion, "budget": budget, **ten, **ratios}


def heaters() -> Iterator[Row]:
    """log10 det of the heater's relative Fisher matrix, and its highest temperature by SciPy."""
    for engine in ENGINES:
        for limit in (None, 85):
            criterion, state, hottest = pyoed.Fisher("d", relative=True), [22.2, 22.2], 0.0
            seconds, result = timed(pyoed.optimize, problems.heater(limit), criterion, engine=engine)
            for power in result.design.controls["power"]:
                run = integrate.solve_ivp(_heating, (0, 30), state, args=(power,), rtol=1e-10, max_step=0.5)
                state, hottest = run.y[:, -1], max(hottest, run.y[0].max())
            value = f"{result.value / np.log(10):.3f}"
            yield {"engine": engine, "limit": limit, "value": value, "hottest": f"{hottest:.3f}", "seconds": seconds}


def _heating(time: float, state: list[float], power: float) -> list[float]:
    return problems.heater_rate(*state, power, **problems.HEATER)


def _measure(engine: str, criterion: str, count: int, budget: int) -> None:
    problem = pyoed.examples.load("lotka-lognormal", experiments=count if count > 1 else None, budget=budget)
    pyoed.optimize(problem, criterion, starts=1, engine=engine)
    seconds, result = timed(pyoed.optimize, problem, criterion, engine=engine)
    report({"value": result.value, "seconds": seconds})


if __name__ == "__main__":
    _measure(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
