"""`pyoed check`: what the data so far determine, and what they leave open."""

import argparse
import sys

from pyoed.cli.folder import PlanFolder
from pyoed.cli.petab_source import Measurements
from pyoed.cli.script_source import ScriptData
from pyoed.cli.source import gathered, is_script
from pyoed.problem.status import Status
from pyoed.report.check import check_units, write_check
from pyoed.workflow.study import study_name

_POSTERIOR_SHARE = 0.8  # of the time limit


def check(options: argparse.Namespace) -> None:
    """Raises KeyboardInterrupt, once all is written, if Ctrl-C cut the sampling short."""
    units = dict(options.unit or ())
    with PlanFolder(options.out, inputs=[options.posterior] if options.posterior else []) as folder:
        folder.recover()
        with gathered() as cautions:
            source = ScriptData(options) if is_script(options.problem) else Measurements(options)
            check_units(units, source.sensors)
            folder.check_writable()
            found = source.check(_POSTERIOR_SHARE * options.time_limit, folder)
        found.cautions[:] = dict.fromkeys([*found.cautions, *cautions])
        folder.claim()
        paths = write_check(found, options.out, f"The data of {study_name(options.problem)}", units)
    print(f"\n{found!r}\n", flush=True)
    for text in found.cautions:
        print(f"Warning: {text}", file=sys.stderr)
    print("Wrote", *(f"\n  {path}" for path in paths), sep="")
    if getattr(found.posterior, "status", None) is Status.INTERRUPTED:
        raise KeyboardInterrupt
