"""The page and the tables of `pyoed check`."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from pyoed.errors import InputError
from pyoed.inference.check import FACTORS, OPEN, ROUGHLY, WELL, Check
from pyoed.messages import unknown
from pyoed.report.data_fit import data_section
from pyoed.report.markup import Markup, apart, document, joined, number, table, tag, warnings_box
from pyoed.tables.writing import write_bytes, write_table
from pyoed.version import __version__

PAGE = "check.html"
_BADGES = {WELL: "well", ROUGHLY: "partly", OPEN: "not"}
_BOUNDS = {"lower": "reaches its lower bound", "upper": "reaches its upper bound", "both": "reaches both bounds"}


def check_units(units: Mapping[str, str], sensors: list[str]) -> None:
    """Refuse a label for what the page does not show."""
    known = dict.fromkeys(["time", *sensors, *(name.partition(".")[0] for name in sensors)])
    for name in (name for name in units if name not in known):
        raise InputError(f"In the units: {unknown('name', name, known)}")


def write_check(check: Check, folder: Path, title: str, units: Mapping[str, str]) -> list[Path]:
    """Write the page and its tables as CSV files, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    kinds = check.intervals["kind"]
    method = (
        f"The intervals hold the central 90% of the posterior. A quantity is {WELL} if their ends differ by a factor "
        f"of at most {FACTORS[0]:g}, and {ROUGHLY} up to {FACTORS[1]:g}. A parameter is also {OPEN} if the data have "
        "hardly narrowed its prior. All of this holds only if the model is right."
    )
    findings = tag("ul", *(tag("li", text) for text in check.findings))
    sections = {
        "Predictions": _intervals("Target", check.intervals[kinds == "target"]),
        "What the data leave open": findings if check.findings else tag("p", "No parameter was found to be left open."),
        "Parameters": joined(
            [_intervals("Parameter", check.intervals[kinds != "target"]), tag("p", method, kind="aside")]
        ),
        "The data so far, and their fit": data_section(check.data, units) if check.data else Markup(),
    }
    body = [
        tag("header", tag("h1", title), tag("p", check.headline, kind="lead")),
        warnings_box(check.cautions),
        *(tag("section", tag("h2", heading), content) for heading, content in sections.items() if content),
        tag("footer", f"Written by pyoed {__version__}."),
    ]
    tables = {name: getattr(check, name) for name in ("intervals", "combinations", "fit", "residuals")}
    paths = [write_bytes(document(title, body).encode(errors="replace"), folder / PAGE)]
    return paths + [
        write_table(each, folder / f"check-{name}.csv") for name, each in tables.items() if each is not None
    ]


def _intervals(heading: str, intervals: pd.DataFrame) -> Markup:
    rows = []
    for name, _, *values, verdict, bound in intervals.itertuples():
        median, lower, upper = apart(values)
        factor = number(values[2] / values[1]) if values[1] > 0 else ""
        badge = tag("span", verdict, kind=f"badge {_BADGES[verdict]}")
        rows.append(
            [name, median, f"{lower} to {upper}", factor, joined([badge, " ", tag("small", _BOUNDS.get(bound, ""))])]
        )
    return table([heading, "Median", "90% interval", "Ratio of its ends", ""], rows, "learnt") if rows else Markup()
