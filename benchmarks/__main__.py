"""`python -m benchmarks [section ...]` prints a Markdown table for each section. Run it on an idle machine."""

import argparse
import platform
import warnings

from benchmarks import (
    algebraic,
    calibration,
    evaluators,
    forcing,
    large,
    noise,
    quality,
    replanning,
    rugged,
    scaling,
    solvers,
    speed,
    startup,
    stopping,
    studies,
    switching,
)
from benchmarks.timing import ENGINES
from pyoed import PyOEDWarning
from pyoed.engines.selection import get_engine
from pyoed.numerics.threads import thread_count

SECTIONS = {
    "gradients": speed.gradients,
    "solves": speed.solves,
    "solvers": solvers.designs,
    "startup": startup.rows,
    "scaling": scaling.rows,
    "forcing": forcing.growth,
    "forced-designs": forcing.designs,
    "algebraic": algebraic.rows,
    "information": evaluators.information,
    "fits": evaluators.fits,
    "seeds": quality.seeds,
    "rugged": rugged.rows,
    "models": quality.models,
    "tilts": quality.tilts,
    "published": quality.published,
    "switching": switching.rows,
    "replanning": replanning.rows,
    "large": large.rows,
    "experiments": studies.costs,
    "heaters": studies.heaters,
    "noise": noise.gains,
    "unknown-noise": noise.published,
    "stopping": stopping.rows,
    "calibration": calibration.gains,
    "posteriors": calibration.posteriors,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", PyOEDWarning)
    print(f"Python {platform.python_version()}, {thread_count()} cores, {platform.machine()}")
    for engine in ENGINES:
        print(f"{engine}: {get_engine(engine).versions()}")
    for name in chosen:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
        for index, row in enumerate(SECTIONS[name]()):
            if index == 0:
                print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
            cells = (
                f"{cell:.3g}"
                if isinstance(cell, float) and cell < 999
                else f"{cell:.0f}"
                if isinstance(cell, float)
                else str(cell)
                for cell in row.values()
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
