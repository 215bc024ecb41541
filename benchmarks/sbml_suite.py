"""The score on the semantic cases of the SBML Test Suite (sbmlteam/sbml-test-suite).

    python -m benchmarks.sbml_suite FOLDER [CASE | FIRST-LAST]... [--engine embedded] [--level l3v2]

A case passes if every value is within the case's own tolerances. It is refused if pyoed raises one of its errors,
and wrong otherwise. Core cases have no events, delays, algebraic rules, fast reactions or packages.
"""

import argparse
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pyoed

RTOL = 1e-9
BEYOND_CORE = re.compile(r"Event(No|With)Delay|CSymbolDelay|AlgebraicRule|FastReaction|comp:|fbc")
REASONS = {
    "has a delay": "event with a delay",
    "priorit": "event priorities",
    "function 'delay'": "delay in maths",
    "is fast": "fast reaction",
    "algebraicRule": "algebraic rule",
    "no kineticLaw": "no kinetic law",
    "chatters": "endless events",
    "past the limit": "past a limit",
    "has no value": "missing value",
}


def cases(folder: Path, chosen: list[str], level: str) -> Iterator[Path]:
    ranges = [[int(end) for end in item.split("-")] for items in chosen for item in items.split(",")]
    for path in sorted(folder.glob(f"cases/semantic/*/*-sbml-{level}.xml")):
        if not ranges or any(ends[0] <= int(path.parent.name) <= ends[-1] for ends in ranges):
            yield path


def is_core(path: Path) -> bool:
    lines = _beside(path, "model.m").read_text(errors="replace").splitlines()
    return not any(BEYOND_CORE.search(line) for line in lines if line.startswith(("componentTags", "testTags")))


def judge(path: Path, engine: str) -> tuple[str, str]:
    """The verdict on a case, and its cause."""
    lines = _beside(path, "settings.txt").read_text().splitlines()
    settings = {key: value.replace(",", " ").split() for key, _, value in (line.partition(":") for line in lines)}
    try:
        model = pyoed.read_sbml(path)
        species = {name for name, item in model.network.quantities.items() if item.kind == "species"}
        forms = {name: f"{form}({name})" for form in ("amount", "concentration") for name in settings.get(form, [])}
        outputs = [forms.get(name, name) if name in species else name for name in settings["variables"]]
        start, duration, steps = (float(settings[key][0]) for key in ("start", "duration", "steps"))
        times = start + duration * np.arange(steps + 1) / steps
        columns = {f"y{position}": output for position, output in enumerate(outputs)}  # an id may be `time`
        found = pyoed.trajectories(model, {}, times, outputs=columns, rtol=RTOL, engine=engine)[[*columns]].to_numpy()
    except pyoed.PyOEDError as error:
        return "refused", str(error).replace(f"In {path}: ", "")
    except Exception as error:
        return "crashed", repr(error)
    expected = pd.read_csv(_beside(path, "results.csv"), skipinitialspace=True).to_numpy(dtype=float)[:, 1:]
    absolute, relative = float(settings["absolute"][0]), float(settings["relative"][0])
    close = np.isclose(found, expected, relative, absolute, equal_nan=True)
    if close.all():
        return "passed", ""
    row, column = np.argwhere(~close)[0]
    return "wrong", f"{outputs[column]} at t = {times[row]:g} is {found[row, column]}, not {expected[row, column]}"


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.parent.name}-{ending}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 26 100-200; by default all")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--level", default="l3v2", help="the level and version of the files")
    parser.add_argument("--verbose", action="store_true", help="print a line for every case")
    arguments = parser.parse_intermixed_args()
    counts: dict[str, Counter[str]] = {"core": Counter(), "other": Counter()}
    for path in cases(arguments.folder, arguments.cases, arguments.level):
        group = "core" if is_core(path) else "other"
        verdict, cause = judge(path, arguments.engine)
        reason = next((reason for words, reason in REASONS.items() if words in cause), "")
        if arguments.verbose or (verdict != "passed" and (group == "core" or verdict != "refused" or not reason)):
            print(path.parent.name, group, verdict, cause[:200], flush=True)
        counts[group][f"refused: {reason or 'other'}" if verdict == "refused" else verdict] += 1
    for group, count in counts.items():
        print(f"\n{group}: {count.total()} cases")
        for verdict in sorted({"passed", "wrong", *count}):
            print(f"{count[verdict]:6} {count[verdict] / max(count.total(), 1):6.1%}  {verdict}")
    return int(any(count["wrong"] or count["crashed"] for count in counts.values()))


if __name__ == "__main__":
    raise SystemExit(main())
