"""The exact Fisher matrix and the marginal fit, on warfarin (Nyberg et al. 2015).

    python -m benchmarks.population_inference [search] [trials] [scaling]

`search` times the exact search beside that of lotka-mixture. `trials` sets the spread of fits to simulated trials
beside the exact standard errors. `scaling` times fits of more and more subjects. Times are CPU seconds.
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pyoed

RICH, SPARSE = [0.5, 1, 2, 6, 24, 36, 72, 120], [0.46, 3.29, 140.6]
TRIALS = 240


def warfarin(
    times: Any, readings: int, additive: float | str = 1e-9, limit: float | None = None, subjects: int = 32
) -> pyoed.Problem:
    guess = {"CL": 0.15, "V": 8, "ka": 1, "sd_CL": 0.07**0.5, "sd_V": 0.02**0.5, "sd_ka": 0.6**0.5, "prop": 0.1}
    guess |= {"add": 0.5} if additive == "add" else {}

    def rates(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        return [-p.ka * x.gut, p.ka * x.gut - p.CL / p.V * x.blood]

    model = pyoed.Model(rates, {"gut": 0, "blood": 0}, list(guess), doses=[pyoed.Dose("gut", 0, 70)])
    sensors = {"c": pyoed.Sensor(lambda t, x, u, p: x.blood / p.V, additive, "prop", detection_limit=limit)}
    groups, random = (
        [pyoed.Experiment(repeats=subjects)],
        {name: pyoed.Random(f"sd_{name}") for name in ("CL", "V", "ka")},
    )
    return pyoed.Problem(model, guess, sensors, times, subjects * readings, experiments=groups, random=random)


def at(times: list[float]) -> pyoed.Design:
    return pyoed.Design(None, {"time": times, "sensor": "c"})


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def search() -> None:
    """ln det is that for variances, as PopED and NONMEM report it."""
    lotka = pyoed.examples.load("lotka-mixture")
    pyoed.optimize(lotka, starts=1)
    base = timed(pyoed.optimize, lotka)[1]
    problems = {
        "sparse": warfarin(np.geomspace(0.01, 200, 300), 3, 0.001**0.5),
        "censored": warfarin(np.geomspace(0.1, 120, 300), 4, "add", limit=2),
    }
    for name, problem in problems.items():
        pyoed.optimize(problem, "d", starts=1)
        result, seconds = timed(pyoed.optimize, problem, pyoed.Fisher("d", method="exact"))
        times = result.design.schedule["time"].to_numpy().round(2)
        value = result.value - 2 * np.log(2 * problem.reference_point[3:]).sum()
        print(
            f"{name}: ln det {value:.3f} ± {result.stderr:.3f} at {times}, "
            f"{seconds:.1f} s, {seconds / base:.1f} times lotka-mixture's {base:.1f} s, "
            f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
            flush=True,
        )


def trials() -> None:
    for times, additive, subjects in (RICH, 1e-9, 32), (SPARSE, 0.001**0.5, 32), (SPARSE, 0.001**0.5, 256):
        problem, design = warfarin(times, len(times), additive, subjects=subjects), at(times)
        name = f"{len(times)} readings, {subjects} subjects"
        errors, seconds = timed(pyoed.estimation_errors, problem, design, experiments=TRIALS, relative=False)
        exact = pyoed.fisher_information(problem, design, method="exact").standard_errors
        ratios = np.sqrt((errors[exact.index] ** 2).mean()) / exact
        print(f"{name}: {TRIALS} trials, {errors['failed'].sum()} failed, {seconds / TRIALS:.2f} s each")
        print("  root mean square error over the exact standard error:", ratios.round(2).to_dict(), flush=True)


def own_records(problem: pyoed.Problem, subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    """A NONMEM-style table in which no two subjects share an amount or a time."""
    rows = []
    for subject in range(subjects):
        CL, V, ka = problem.reference_point[:3] * np.exp(problem.reference_point[3:6] * rng.normal(size=3))
        amount, times = rng.uniform(50, 90), RICH * rng.uniform(0.85, 1.15, len(RICH))
        curve = amount / V * ka / (ka - CL / V) * (np.exp(-CL / V * times) - np.exp(-ka * times))
        rows.append((subject, 0, amount, np.nan))
        rows += [(subject, t, 0, y * (1 + 0.1 * rng.normal())) for t, y in zip(times, curve, strict=True)]
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV"])


def scaling() -> None:
    problem, rng = warfarin(RICH, len(RICH)), np.random.default_rng(0)
    tables = {
        "one design": lambda count: pyoed.simulate(problem, at(RICH).with_repeats(count), noise=True),
        "own doses and times": lambda count: own_records(problem, count, rng),
    }
    for name, table in tables.items():
        pyoed.fit(problem, None, table(12))
        few, many = (timed(pyoed.fit, problem, None, table(count))[1] for count in (20, 200))
        print(f"{name}: 20 subjects {few:.1f} s, 200 subjects {many:.1f} s, ratio {many / few:.1f}", flush=True)


if __name__ == "__main__":
    for part in (search, trials, scaling):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
