"""`python -m benchmarks.exploration FOLDER [NAME]...` explores the problems of Benchmark-Models-PEtab.

By default it runs `pyoed design --explore` on each, one process at a time, with a budget of 6. The target is the last
species that changes by a tenth in the first measured condition, at that condition's last time.

With `--check` it holds the screened figures against `rank`, which searches each candidate in full. With `--speed` it
times the ranking alone beside the design of lotka-mixture, and with ten times the knock-downs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import pyoed
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.workflow.explore import NEW, OLD, PERTURBATION, explored_options
from pyoed.workflow.study import Study

_BUDGET, _PATIENCE = 6, 600
Row = dict[str, object]


def target_of(study: Study) -> str:
    condition = study.data["experiment"].iloc[0]
    times = study.data.loc[study.data["experiment"] == condition, "time"]
    start = study.contents.experiments[condition].start
    last = times.max() if times.max() > start else study.data["time"].max()
    for name in reversed(study.species):
        problem = study.plan(study.nominal, 1, target=[f"{name}@{time:g}@{condition}" for time in (start, last)])
        before, after = pyoed.predict(problem).iloc[0]
        if abs(after - before) > 0.1 * abs(before) and abs(after) > 1e-9:
            return f"{name}@{last:g}@{condition}"
    return next(iter(study.nominal))


def commanded(path: Path, out: Path, time_limit: float) -> Row:
    target = target_of(pyoed.read_petab(path))
    command = [sys.executable, "-m", "pyoed", "design", str(path), "--explore", "--target", target, "--out", str(out)]
    command += ["--budget", str(_BUDGET), "--time-limit", str(time_limit), "--engine", "embedded"]
    began = time.time()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        return {"outcome": f"not finished in {_PATIENCE} s"}
    row: Row = {"target": target, "seconds": f"{time.time() - began:.0f}"}
    if done.returncode:
        return row | {"outcome": done.stderr.strip().splitlines()[-1][:300]}
    return row | summary(pd.read_csv(out / "ranking.csv", index_col=0))


def summary(ranking: pd.DataFrame) -> Row:
    """The screened gains of the old assays and of the best other candidate."""
    gains, is_old = ranking["screened"], ranking["kind"] == OLD
    return {
        "screened": f"{gains.notna().sum()} of {len(gains)}",
        "old assays": f"{gains[is_old].max():.2f}",
        "best": f"{gains[~is_old].idxmax()}, {gains[~is_old].max():.2f}",
    }


def checked(study: Study, posterior: pyoed.Prior) -> Row:
    """For each kind, the best gain that `rank` finds among all candidates, and among the three that screening keeps."""
    target = target_of(study)
    ranking, row = study.explore(posterior, _BUDGET, target=target).ranking, Row()
    options = explored_options(study.contents, _BUDGET, None, target=target)
    for kind in (NEW, PERTURBATION):
        own, values = ranking[ranking["kind"] == kind].sort_values("screened", ascending=False), []
        for label, condition in own["condition"].items():
            if kind == NEW:
                alone = replace(options, new_observables={label: options.new_observables[label]}, perturbations=())
                space = DesignSpace(study.contents, replace(alone, observables=[label], conditions=[condition]))
            else:
                change = next(each for each in options.perturbations if str(label).startswith(f"{each.name} ×"))
                alone = replace(options, new_observables={}, perturbations=[change], conditions=[condition])
                space = DesignSpace(study.contents, alone)
            problem = space.problem(posterior, list(space.bases)[-1:])
            values.append(pyoed.rank(problem, "experiment", starts=1)["value"].iloc[0])
        row[kind] = f"{len(values)} candidates, best {max(values):.2f}, best kept {max(values[:3]):.2f}"
        row[f"{kind}, rank correlation"] = (
            f"{pd.Series(values).corr(own['screened'].reset_index(drop=True), 'spearman'):.2f}"
        )
    return row


def timed(study: Study, posterior: pyoed.Prior) -> Row:
    """Ratios of CPU seconds, each of a second call."""

    def seconds(work: Callable[[], object]) -> float:
        work()
        began = time.process_time()
        work()
        return time.process_time() - began

    def exploring(count: int) -> float:
        perturb = {name: np.linspace(0.3, 0.9, count).tolist() for name in study.rates}
        return seconds(lambda: study.explore(posterior, _BUDGET, target=target, perturb=perturb if count else None))

    target, unit = target_of(study), seconds(lambda: pyoed.optimize(pyoed.examples.load("lotka-mixture")))
    return {
        "over lotka-mixture": f"{exploring(0) / unit:.1f}",
        "ten times the candidates": f"{exploring(60) / exploring(4):.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="how the problems' names start; by default all")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--out", type=Path, help="keep the plans, and with them the posteriors, in this folder")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    root = next(each for each in (options.folder / "Benchmark-Models", options.folder) if each.is_dir())
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(root.glob("*/*.yaml")):
            name = path.parent.name
            if path.stem not in (name, "problem") or not name.startswith(tuple(options.names) or ""):
                continue
            out = (options.out or Path(scratch)) / name
            try:
                if options.check or options.speed:
                    study = pyoed.read_petab(path)
                    posterior = study.posterior(out, time_limit=options.time_limit)
                    row = (checked if options.check else timed)(study, posterior)
                else:
                    row = commanded(path, out, options.time_limit)
            except pyoed.PyOEDError as error:
                row = {"refused": str(error)[:300]}
            print(f"{name}: " + "; ".join(f"{key} {value}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
