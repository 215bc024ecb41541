"""Population designs beside PopED (andrewhooker/PopED), in one run.

    python -m benchmarks.poped_peer POPED_FOLDER RSCRIPT [--engine embedded] [--only matrix | search | subjects]

POPED_FOLDER is a checkout of PopED. RSCRIPT is the Rscript of an R that has PopED's imports, deSolve and a C compiler.
Both sides are timed in CPU seconds, once their models are compiled; pyoed's first call is shown too. PopED has the
hepatitis C model in C, and warfarin in closed form. Every ln det is for variances, as PopED states it.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import pyoed

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests"))

from population_models import hepatitis, in_variances, warfarin  # noqa: E402

SEEDS, BATCH = 5, 100


def timed(call: Callable[[int], Any], count: int) -> tuple[list[Any], float, float]:
    """The results under `count` seeds, the median of their seconds, and the seconds of a first call before them."""
    results, seconds = [], []
    for seed in [0, *range(count)]:
        began = time.process_time()
        results.append(call(seed))
        seconds.append(time.process_time() - began)
    return results[1:], median(seconds[1:]), seconds[0]


def peer(options: argparse.Namespace, task: str) -> list[float]:
    """PopED's ln det, its seconds, and whatever else the task prints."""
    with tempfile.TemporaryDirectory() as folder:
        command = [options.rscript, str(HERE / "poped_peer.R"), str(options.poped.resolve()), task, str(HERE)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"R failed:\n{done.stderr}")
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def show(title: str, ours: float, seconds: float, first: float, theirs: list[float]) -> None:
    print(f"{title}\n  PopED  ln det {theirs[0]:.5f} in {theirs[1]:.3f} s")
    print(f"  pyoed  ln det {ours:.5f} in {seconds:.4f} s ({first:.1f} s the first time)")
    print(f"  ratio  {theirs[1] / seconds:.0f}")


def matrix(options: argparse.Namespace) -> None:
    problem, design = hepatitis()

    def batch(_: int) -> Any:  # about as long as one call of PopED's, so that a busy machine disturbs both alike
        return [pyoed.fisher_information(problem, design, engine=options.engine) for _ in range(BATCH)][0]

    (found, seconds, first), theirs = timed(batch, SEEDS), peer(options, "matrix")
    value = np.linalg.slogdet(found[0])[1] + in_variances(problem)
    show("The hepatitis C matrix", value, seconds / BATCH, first - seconds, theirs)
    print(f"  the typical values' errors differ by {np.abs(found[0].standard_errors[:7] / theirs[2:] - 1).max():.1g}")


def search(options: argparse.Namespace) -> None:
    problem = warfarin("add", sensor={"replicates": 8}, times=np.geomspace(0.1, 120, 300))
    found, *seconds = timed(lambda seed: pyoed.optimize(problem, "d", seed=seed, engine=options.engine), SEEDS)
    worst = min(each.value for each in found) + in_variances(problem)
    show(f"Eight times for warfarin; the worst of {SEEDS} seeds", worst, *seconds, peer(options, "search"))


def subjects(options: argparse.Namespace) -> None:
    print("The numbers of subjects and readings of two groups, by the size of the study")
    for size in (30, 1000):
        groups = {
            name: pyoed.Experiment({"dose": dose}, repeats=range(size // 6, size + 1), cost=5)
            for name, dose in {"low": 35, "high": 70}.items()
        }
        times = np.geomspace(0.1, 120, 100)
        problem = warfarin("add", sensor={"replicates": 8}, times=times, budget=12 * size, experiments=groups)
        found, seconds, _ = timed(lambda s, p=problem: pyoed.optimize(p, "d", seed=s, engine=options.engine), SEEDS)
        print(f"  {found[0].design.repeats} in {seconds:.2f} s")


def main() -> None:
    tasks = {each.__name__: each for each in (matrix, search, subjects)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("poped", type=Path)
    parser.add_argument("rscript")
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--only", choices=tasks)
    options = parser.parse_args()
    for name in [options.only] if options.only else tasks:
        tasks[name](options)


if __name__ == "__main__":
    main()
