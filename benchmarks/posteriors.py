"""`python -m benchmarks.posteriors FOLDER [NAME]...` samples the posteriors of the collection Benchmark-Models-PEtab.

Each sets out from the nominal values, as in `pyoed design`. The figures are those of the worst parameter, and of the
worst fitted reading. A first short run leaves the compiling out of the CPU seconds.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import pyoed


def measure(path: Path, time_limit: float | None, seed: int) -> dict[str, object]:
    study = pyoed.read_petab(path)
    given = study.problem, study.design, study.data
    pyoed.update(*given, start=study.nominal, time_limit=1)
    began = time.process_time()
    posterior = pyoed.update(*given, start=study.nominal, time_limit=time_limit, seed=seed)
    seconds = time.process_time() - began
    row = {"parameters": len(study.nominal), "status": posterior.status, "CPU seconds": seconds}
    if posterior.effective_samples:
        for kind, table in (("", posterior.diagnostics()), ("readings' ", posterior.diagnostics(*given[:2]))):
            row |= {f"{kind}R-hat": table["r_hat"].max(), f"{kind}bulk ESS": table["ess_bulk"].min()}
        row["ESS a second"] = row["bulk ESS"] / seconds
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=pyoed.PyOEDWarning):
        found = sorted(path for name in options.names or [""] for path in options.folder.glob(f"**/{name}*/*.yaml"))
        rows = {path.parent.name: measure(path, options.time_limit, options.seed) for path in found}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
