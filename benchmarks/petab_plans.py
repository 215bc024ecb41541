"""`python -m benchmarks.petab_plans FOLDER [NAME]...` checks that a plan's tables mean what was planned.

For each problem of the collection Benchmark-Models-PEtab it offers a knock-down of a rate, a doubled initial amount, a
new assay with an unknown scale and a new gel, all drawn at random, and writes an even design. The petab library lints
the tables, and libroadrunner simulates them. The gaps are the largest differences in units of the noise: from the
plan for the new readings, and from the original study for the old ones.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyoed
from benchmarks.petab_collection import is_valid, problems
from benchmarks.petab_peer import peer


def replayed(path: Path, folder: Path, seed: int) -> dict[str, object]:
    study, rng = pyoed.read_petab(path), np.random.default_rng(seed)
    pools = (study.rates, 0.2), (study.initial_amounts, 2)
    perturb, read = {str(rng.choice(ids)): factor for ids, factor in pools if ids}, rng.choice(study.species)
    example = study.contents.measurements[rng.integers(len(study.data))]
    problem = study.plan(
        *(study.nominal, 24),
        conditions=[example.experiment],
        perturb=perturb,
        new_observable={"new_assay": f"new_scale * {read}"},
        new_scale=[example.observable],
    )
    design = pyoed.even_design(problem)
    planned = pyoed.simulate(problem, design, dict.fromkeys(problem.model.parameters, 1.0) | study.nominal)
    written = study.write(problem, design, folder)
    table = pd.read_csv(folder / "measurements.tsv", sep="\t")
    table.assign(measurement=1.0).to_csv(folder / "measurements.tsv", sep="\t", index=False)
    later, theirs = pyoed.read_petab(written), peer(written)[0]
    ours, expected = later.simulate(), np.concatenate([study.simulate()["simulation"], planned["value"]])
    logarithmic = np.array([later.problem.sensors[name].noise.startswith("log") for name in ours["sensor"]])
    gaps = np.abs((expected - theirs) / ours["sigma"] / np.where(logarithmic, theirs, 1))
    # Under a logarithm the plan takes a faint output to be its floor, so that it tells nothing.
    is_faint = logarithmic & (expected > ours["simulation"] * 1.001) & (np.arange(len(ours)) >= len(study.data))
    return {
        "perturbed": ", ".join(perturb),
        "experiments": len(design.experiments),
        "valid": is_valid(folder),
        "old gap": f"{gaps[: len(study.data)].max():.0e}",
        "new gap": f"{gaps[~is_faint][len(study.data) :].max():.0e}",
        "faint": is_faint.sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="how the problems' names start; by default all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, path in problems(options.folder, options.names).items():
        with tempfile.TemporaryDirectory() as scratch:
            try:
                row = replayed(path, Path(scratch), options.seed)
            except pyoed.PyOEDError as error:
                row = {"refused": str(error)[:300]}
        print(f"{name}: " + "; ".join(f"{key} {value}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    main()
