"""`pyoed replan`: from a protocol that is filled in so far, one whose rest is planned anew."""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from pyoed.cli.folder import PROTOCOLS, RESULT, PlanFolder
from pyoed.cli.script_source import script_problem
from pyoed.cli.source import gathered, is_script
from pyoed.errors import InputError
from pyoed.formats.measurements import read_measurements
from pyoed.formats.protocol import checked_units, protocol_table
from pyoed.formats.protocol_reader import read_protocol
from pyoed.formats.storage import save
from pyoed.planning.replan import replan as plan_again
from pyoed.problem.problem import as_problem
from pyoed.problem.status import Status
from pyoed.report.words import steps_text
from pyoed.tables.columns.replicates import REPLICATE
from pyoed.tables.writing import write_table


def replan(options: argparse.Namespace) -> None:
    """Raises KeyboardInterrupt, once all is written, if Ctrl-C cut the search short."""
    if not is_script(options.problem):
        raise InputError("replan takes a Python file that defines `problem`. For PEtab, run pyoed design again.")
    with PlanFolder(options.out, inputs=[options.protocol]) as folder, gathered() as cautions:
        folder.recover()
        folder.check()
        problem = script_problem(options.problem)
        units, design = checked_units(problem, dict(options.unit or ())), read_protocol(options.protocol, problem)
        data = read_measurements(options.protocol, as_problem(problem, design))
        if REPLICATE in data:
            raise InputError("The command cannot copy replicates that lack correlated outputs. Use pyoed.replan.")
        protocol_table(as_problem(problem, design), design, units, options.start)  # refuses a bad --start early
        criterion = options.criterion or ("d" if problem.is_point_guess else "eig")
        common = {"seed": options.seed, "engine": options.engine, "time_limit": options.time_limit}
        result = plan_again(problem, design, data, options.now, criterion, **common)
        problem = as_problem(problem, result)
        table = protocol_table(problem, result.design, units, options.start)
        with folder.replacing() as draft:
            _write_filled(table, data, [draft / name for name in PROTOCOLS])
            save(result, draft / RESULT)
        paths = folder.files()
    print(steps_text(problem, result.design, units), "", result.headline, result.diagnostics["replanned"], sep="\n")
    for text in dict.fromkeys(cautions):
        print(f"Warning: {text}", file=sys.stderr)
    print("Wrote", *(f"\n  {path}" for path in paths), sep="")
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt


def _write_filled(table: pd.DataFrame, data: pd.DataFrame, paths: list[Path]) -> None:
    """Write a protocol whose readings so far have their values, so that it serves the next round too."""
    known: defaultdict[tuple[str, str, str], list[Any]] = defaultdict(list)
    for row in data.to_dict("records"):
        value = f"<{row['value']!r}" if row.get("below") else row["value"]
        known[row.get("experiment", ""), f"{row['time']:.12g}", row["sensor"]].append(value)
    time, column = next(name for name in table if name.startswith("time")), list(table).index("value")
    values, to_fill = [], set()
    for number, row in enumerate(table.to_dict("records"), start=1):
        left = []
        if row["action"] == "read":
            moment = "inf" if isinstance(row[time], str) else f"{row[time]:.12g}"
            left = known[str(row.get("experiment", "")), moment, row["sensor"]]
            to_fill |= set() if left else {(number, column)}
        values.append(left.pop(0) if left else "")
    if lost := [key for key, left in known.items() if left]:
        raise InputError(f"The new protocol has no row for {lost[0][2]!r} at t = {lost[0][1]}. Use pyoed.replan.")
    for path in paths:
        write_table(table.assign(value=pd.Series(values, dtype=object)), path, decimal=".", to_fill=to_fill)
