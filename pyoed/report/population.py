"""What only a population's page has: shrinkage and sampling windows."""

import pandas as pd

from pyoed.evaluate.shrinkage import shrinkage
from pyoed.formats.parts import Part
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.report.markup import Markup, bar, joined, percent, table, tag

Windows = dict[tuple[float | str, str], tuple[float, float]]
"""By a reading's time and sensor, its earliest and its latest time."""

ALIKE = (
    "The figures take all runs of an experiment to be alike, but for the noise of the readings. If they are subjects "
    "or batches that differ, the true errors can be several times as large: state how they differ, with random=."
)


def shrinkage_section(problem: Problem, design: Design, engine: str) -> Markup:
    shares = shrinkage(problem, design, engine=engine).dropna()
    rows = [[name, percent(share), percent(1 - (1 - share) ** 0.5), bar(share)] for name, share in shares.items()]
    text = (
        "Shrinkage is the share of the variance between subjects that a subject's own readings leave unresolved, to "
        "first order. Above about 30% on the scale of standard deviations, the subjects' own estimates crowd toward "
        "the typical value, and plots of them mislead."
    )
    headings = ["Parameter", "Of the variance", "Of the standard deviation", ""]
    return joined([table(headings, rows, "models"), tag("p", text, kind="aside")])


def windows_of(part: Part, found: pd.DataFrame | None) -> Windows:
    """One group's share of the table from `windows`. Replicates get the window that they have in common."""
    if found is None:
        return {}
    own = found[found["experiment"] == part.name] if "experiment" in found else found
    ends = own.groupby(["time", "sensor"]).agg({"earliest": "max", "latest": "min"})
    return {key: (earliest, latest) for key, earliest, latest in ends.itertuples()}


def windows_legend(found: pd.DataFrame) -> Markup:
    text = (
        "A reading may be taken at any time in its window; note the true time. Even if all slip at once, the design "
        f"keeps {found.attrs['efficiency']:.0%} of its D-efficiency. That is a mean over the parameters: one of them "
        "can lose more, and the errors on this page are those at the planned times."
    )
    return tag("p", text, kind="aside")
