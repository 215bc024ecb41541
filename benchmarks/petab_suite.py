"""`python -m benchmarks.petab_suite FOLDER` scores `read_petab` on a copy of PEtab-dev/petab_test_suite.

A case passes if the log likelihood and every simulated value are within its tolerances, and if the study's `problem`
gives the same values and the same log likelihood, as a fit would find them.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import pyoed
from pyoed.inference.measured import Measured
from pyoed.simulation.posterior_density import log_likelihoods
from pyoed.workflow.study import Study


def fitted_likelihood(study: Study, engine: str, rtol: float = 1e-9) -> float:
    """The log likelihood at the nominal values that `fit` and `update` work with. The prior plays no part."""
    measured = Measured(study.problem.replace(prior=study.nominal, rtol=rtol), study.design, study.data, engine)
    point = np.array([list(study.nominal.values())])
    return float(log_likelihoods(measured, measured.values, point)[0] + measured.log_volume)


def verdict(case: Path, engine: str) -> tuple[str, str]:
    truth = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
    expected = pd.concat(pd.read_csv(case / name, sep="\t") for name in truth["simulation_files"])["simulation"]
    try:
        study = pyoed.read_petab(case / f"_{case.name}.yaml")
        found = study.log_likelihood(engine=engine), fitted_likelihood(study, engine, 1e-11)
        gap = np.abs(study.simulate(engine=engine)["simulation"].to_numpy() - expected.to_numpy()).max()
    except pyoed.InputError as error:
        return "refused", str(error)
    if all(abs(each - truth["llh"]) <= truth["tol_llh"] for each in found) and gap <= truth["tol_simulations"]:
        return "passed", ""
    return "wrong", f"{found[0]:.6f} and {found[1]:.6f} for {truth['llh']:.6f}; simulations off by {gap:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pyoed.PyOEDWarning)
    for version in ("v1.0.0", "v2.0.0"):
        counts = Counter[str]()
        for case in sorted(options.folder.glob(f"petabtests/cases/{version}/sbml/[0-9]*")):
            outcome, detail = verdict(case, options.engine)
            counts[outcome] += 1
            if detail:
                print(f"{version} {case.name}: {outcome}. {detail}", flush=True)
        print(f"{version}: {counts.total()} cases, {dict(counts)}", flush=True)


if __name__ == "__main__":
    main()
