"""`python -m benchmarks.petab_collection FOLDER [NAME]...` reads a copy of the collection Benchmark-Models-PEtab.

It compares each problem with libroadrunner at the nominal values. With `--design` it runs `pyoed design` on each
instead, one process at a time, and has the petab library lint the new tables once they are filled in.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import petab.v1 as petab

import pyoed
from benchmarks.petab_peer import peer
from benchmarks.petab_suite import fitted_likelihood

_PATIENCE = 600  # seconds, after which a run counts as unfinished


def problems(folder: Path, starts: list[str]) -> dict[str, Path]:
    """The YAML file of each problem whose name has one of these `starts`; without any, of all."""
    root = next(each for each in (folder / "Benchmark-Models", folder) if each.is_dir())
    paths = (path for path in sorted(root.glob("*/*.yaml")) if path.stem in (path.parent.name, "problem"))
    return {path.parent.name: path for path in paths if path.parent.name.startswith(tuple(starts) or "")}


def compared(path: Path, engine: str) -> dict[str, object]:
    """The gap is the largest difference from libroadrunner, in units of the noise of that measurement."""
    study = pyoed.read_petab(path)
    ours, (theirs, likelihood) = study.simulate(engine=engine), peer(path)
    logarithmic = np.array([study.problem.sensors[name].noise.startswith("log") for name in ours["sensor"]])
    gaps = (ours["simulation"] - theirs) / ours["sigma"] / np.where(logarithmic, theirs, 1)
    return {
        "parameters": len(study.nominal),
        "measurements": len(study.data),
        "log likelihood": f"{study.log_likelihood(engine=engine):.4f}",
        "in a fit": f"{fitted_likelihood(study, engine):.4f}",
        "libroadrunner": f"{likelihood:.4f}",
        "gap": f"{np.abs(gaps).max():.0e}",
    }


def designed(path: Path, options: argparse.Namespace, out: Path) -> dict[str, object]:
    command = [sys.executable, "-m", "pyoed", "design", str(path), "--budget", "10", "--out", str(out)]
    command += ["--engine", options.engine, "--time-limit", str(options.time_limit)]
    before, began = os.times(), time.time()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        return {"outcome": f"not finished in {_PATIENCE} s"}
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    row: dict[str, object] = {"seconds": f"{time.time() - began:.0f}", "CPU seconds": f"{cpu:.0f}"}
    if done.returncode:
        return row | {"outcome": done.stderr.strip().splitlines()[-1][:300]}
    result, sampled = pyoed.load(out / "result.json"), re.search(r"From (.*)\.", done.stdout)
    assert isinstance(result, pyoed.Result) and sampled
    row |= {"posterior": sampled[1], "gain": f"{result.value:.2f} +/- {result.stderr:.2f}", "search": result.status}
    return row | {"outcome": "finished" if is_valid(out / "petab") else "the linter refuses the tables"}


def is_valid(folder: Path) -> bool:
    """Whether the linter accepts the new tables with the old ones, once there are values."""
    problem = petab.Problem.from_yaml(folder / "problem.yaml")
    problem.measurement_df["measurement"] = pd.to_numeric(problem.measurement_df["measurement"]).fillna(1.0)
    return not petab.lint_problem(problem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="how the problems' names start; by default all")
    parser.add_argument("--design", action="store_true")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--out", type=Path, help="keep the designs in this folder")
    parser.add_argument("--engine", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name, path in problems(options.folder, options.names).items():
            try:
                out = (options.out or Path(scratch)) / name
                row = designed(path, options, out) if options.design else compared(path, options.engine)
            except pyoed.PyOEDError as error:
                row = {"refused": str(error)[:300]}
            print(f"{name}: " + "; ".join(f"{key} {value}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
