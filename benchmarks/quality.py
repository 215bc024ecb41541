"""How informative the designs are. Every gain is in nats, on draws that no search has seen."""

import runpy
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pyoed
from benchmarks import problems
from benchmarks.timing import Row, timed

_FRESH = 2024
_FOR_EVERY_CRITERION = ("epidemic", "fed_batch", "oral_dosing", "reactor")
_TILTS = {
    "the paper's": pyoed.Tilt(),
    "alpha=0.5": pyoed.Tilt(alpha=0.5),
    "alpha=0.2": pyoed.Tilt(alpha=0.2),
    'alpha="auto"': pyoed.Tilt(alpha="auto"),
    "centres=2": pyoed.Tilt(centres=2),
    "centres=4": pyoed.Tilt(centres=4),
    "both": pyoed.Tilt(alpha="auto", centres=4),
}


def _gain(problem: pyoed.Problem, design: pyoed.Design | pyoed.Result, precision: float | None = 0.005) -> float:
    return pyoed.information_gain(problem, design, seed=_FRESH, precision=precision).value


def seeds() -> Iterator[Row]:
    """The default design's gain for three seeds, to a standard error of 0.003."""
    for case, best in problems.BEST_KNOWN.items():
        problem = pyoed.examples.load(case)
        gains = {
            f"seed {seed}": f"{_gain(problem, pyoed.optimize(problem, seed=seed), 0.003):.3f}" for seed in range(3)
        }
        yield {"case": case, "best known": best, **gains, "evenly spaced": _gain(problem, pyoed.even_design(problem))}


def models() -> Iterator[Row]:
    """The gain of the default design and of the paper's four criteria, on other models, without their targets."""
    gallery = [Path(__file__).parent.parent / "examples" / f"{name}.py" for name in _FOR_EVERY_CRITERION]
    named = {path.stem: runpy.run_path(str(path))["problem"].replace(target=None) for path in gallery}
    for name, problem in {**named, "pharmacokinetics": problems.pharmacokinetics()}.items():
        seconds, default = timed(pyoed.optimize, problem)
        rivals = {each: pyoed.optimize(problem, each) for each in ("a", "linearised", "inst", "tilt")}
        table = pyoed.compare(problem, {"default": default, **rivals}, "eig", seed=_FRESH, precision=0.015)
        gains = {design: f"{value:.2f}" for design, value in table["eig"].items()}
        size = {"model": name, "parameters": len(problem.model.parameters)}
        yield {**size, **gains, "standard error": round(table["eig_stderr"].max(), 3), "default's seconds": seconds}


def tilts() -> Iterator[Row]:
    """The gain of the design that each variant of the tilt finds: the mean of three seeds, with default starts."""
    for label, criterion in _TILTS.items():
        row: Row = {"tilt": label}
        for case in pyoed.examples.NAMES:
            problem = pyoed.examples.load(case)
            row[case] = (
                f"{np.mean([_gain(problem, pyoed.optimize(problem, criterion, seed=s), 0.01) for s in range(3)]):.2f}"
            )
        yield row


def published() -> Iterator[Row]:
    """Three published benchmarks."""
    problem = problems.lotka_a_optimal()
    for weight, known in ((1, 0.05352869), (1 / 3, 0.16058612)):
        value = pyoed.score(problem, problem.design(np.zeros(48), np.full((len(problem.times), 2), weight)), "a")
        yield {
            "benchmark": f"Lotka-Volterra, tr F⁻¹ at u = 0, w = {weight:.2g}",
            "published": f"{known:.6f}",
            "pyoed": f"{value:.6f}",
        }
    value = pyoed.score(problem, pyoed.optimize(problem, "a").relaxed, "a")
    yield {"benchmark": "Lotka-Volterra, relaxed optimum", "published": "0.037001", "pyoed": f"{value:.6f}"}
    value = pyoed.optimize(problems.pyomo_reactor(), pyoed.Fisher("d", relative=True)).value / np.log(10)
    yield {"benchmark": "Pyomo.DoE's reactor, log10 det F", "published": "19.285", "pyoed": f"{value:.3f}"}
    problem = problems.pharmacokinetics()
    theirs = _gain(problem, pyoed.Design({}, [(time, "plasma") for time in problems.PUBLISHED_SAMPLING]))
    yield {
        "benchmark": "Pharmacokinetics, EIG",
        "published": f"{theirs:.3f}",
        "pyoed": f"{_gain(problem, pyoed.optimize(problem)):.3f}",
    }
