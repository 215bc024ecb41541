"""`report`: the sections, gathered into one file."""

import os
import warnings as python_warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pyoed.checks import as_count
from pyoed.engines.selection import get_engine
from pyoed.errors import EngineError, InputError, InputTypeError, PyOEDWarning
from pyoed.formats.parts import Part, split
from pyoed.formats.protocol import checked_units
from pyoed.formats.resolution import rounded
from pyoed.numerics.deadline import Deadline, limited
from pyoed.numerics.executors import single_threaded_blas
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.report import curves, gains, learning
from pyoed.report.forecast import forecast
from pyoed.report.markup import Markup, counted, document, joined, number, tag, warnings_box
from pyoed.report.plan import limits_table, overview, steps_table
from pyoed.tables.opening import as_path
from pyoed.tables.writing import write_bytes
from pyoed.version import __version__

Found = TypeVar("Found")

_UNFINISHED = {
    Status.TIME_LIMIT: "The search reached its time limit, so a better design may exist.",
    Status.INTERRUPTED: "The search was interrupted, so a better design may exist.",
    Status.ITERATION_LIMIT: "The search was still improving when it ended, so a better design may exist.",
    Status.FAILED: "The optimiser broke down. This design is the best that it saw.",
}


def report(
    problem: Problem,
    result: Result | Design,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: str | Iterable[str] = (),
    warnings: str | Iterable[str] = (),
    units: Mapping[str, str] | None = None,
    resolution: float | Mapping[str, float] | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    engine: str = "auto",
) -> Path:
    """Write one HTML page that needs no network, and return its path.

    It shows what to do and when, the predicted curves, the gain beside even spacing, which parameters will be learnt,
    and every warning: those of the search, of a posterior that serves as the prior, and of the page's own figures.

    Args:
        notes: paragraphs to stand under the title.
        warnings: further warnings to show.
        units, resolution: as in `write_protocol`.
        time_limit: in seconds. It and Ctrl-C leave figures rough or out, and the page says so. The steps are always
            there. Compiling is not cut short.
    """
    problem, design, path = as_problem(problem, result), as_design(result), as_path(path)
    problem.check_alike("The report")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, so its name ends in .html; got {path}.")
    if title is not None and not isinstance(title, str):
        raise InputTypeError(f"title must be text, got {title!r}.")
    title, paragraphs, labels = title or "Plan of the experiment", _texts("notes", notes), checked_units(problem, units)
    searched, seed = result if isinstance(result, Result) else None, as_count("seed", seed, least=0)
    design = design if resolution is None else rounded(problem, design, resolution)
    cautions = [*_known_warnings(problem, design, searched), *_texts("warnings", warnings)]
    get_engine(engine)  # a wrong name is an error, not a missing figure
    parts = split(problem, design)
    steps = [steps_table(part, labels) for part in parts]
    with limited(time_limit) as deadline, single_threaded_blas(), python_warnings.catch_warnings(record=True) as caught:
        python_warnings.simplefilter("always", PyOEDWarning)
        limits = {"Limits": limits_table(problem, design, engine)} if problem.is_constrained else {}
        pictures = _pictures(parts, labels, deadline.share(0.5), seed, engine)
        judged = _judged(problem, design, searched, deadline, seed, engine)
    cautions += [str(each.message) for each in caught if issubclass(each.category, PyOEDWarning)]
    legend = curves.legend(problem) if any(pictures) else Markup()
    if len(parts) == 1:
        sections = {
            ": ".join(filter(None, ["What to do", parts[0].title])): steps[0],
            "What to expect": joined([legend, *pictures]),
            **limits,
            **judged,
        }
    else:
        details = [
            tag("section", tag("h3", part.title), *own, id=f"experiment-{place + 1}")
            for place, (part, *own) in enumerate(zip(parts, steps, pictures, strict=True))
        ]
        sections = {"The experiments": overview(problem, parts, labels), **limits, **judged}
        sections["What to do, and what to expect"] = joined([legend, *details])
    body = [
        tag("header", tag("h1", title), tag("p", _summary(problem, design, parts), kind="lead")),
        warnings_box(list(dict.fromkeys(cautions))),
        *(tag("p", text, kind="note") for text in paragraphs),
        *(tag("section", tag("h2", heading), content) for heading, content in sections.items() if content),
        tag("footer", _origin(searched)),
    ]
    return write_bytes(document(title, body).encode(errors="replace"), path)


def _attempt(what: str, work: Callable[[], Found], deadline: Deadline) -> Found | None:
    """The result of `work`, or None with a warning if it fails or no time is left. The page is still written."""
    try:
        if not deadline.stopped:
            return work()
        reason = stop_note(deadline.stopped)
    except (InputError, EngineError) as error:
        reason = str(error)
    python_warnings.warn(f"This page lacks {what}. {reason}", PyOEDWarning, stacklevel=1)
    return None


def _pictures(parts: list[Part], units: dict[str, str], deadline: Deadline, seed: int, engine: str) -> list[Markup]:
    what = "predicted curves" if len(parts) == 1 else "the predicted curves of some experiments"
    return [_attempt(what, partial(curves.pictures, part, units, seed, engine), deadline) or Markup() for part in parts]


def _judged(
    problem: Problem, design: Design, result: Result | None, deadline: Deadline, seed: int, engine: str
) -> dict[str, Markup | None]:
    found, learnt, what = None, None, "what will be learnt"
    if problem.is_point_guess:
        learnt = _attempt(what, lambda: learning.guess_section(problem, design, engine), deadline)
    elif not problem.has_rivals:
        found = _attempt(what, lambda: forecast(problem, design, deadline.share(0.4), seed, engine), deadline)
    value = gains.measure(problem, design, result, deadline, seed, engine)
    if found:
        learnt = learning.section(problem, found)
    elif problem.has_rivals:
        learnt = learning.rivals_section(problem.prior, value.gain)
    return {"What it gains": gains.section(problem, value), "What will be learnt": learnt}


def _texts(what: str, given: Any) -> list[str]:
    texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(text, str | Warning) for text in texts):
        raise InputTypeError(f"{what} must be text, or a list of texts; got {given!r}.")
    return [str(text) for text in texts if str(text).strip()]


def _known_warnings(problem: Problem, design: Design, result: Result | None) -> list[str]:
    found = [f"This design breaks {', '.join(broken)}."] if (broken := problem.violations(design)) else []
    if result is not None:
        found += [_UNFINISHED[result.status]] if result.status in _UNFINISHED else []
        found += str(result.diagnostics.get("warnings", "")).splitlines()
    priors = [problem.prior, *(member.prior for member in problem.members.values())]
    return [*filter(None, found), *(text for prior in priors for text in getattr(prior, "cautions", ()))]


def _summary(problem: Problem, design: Design, parts: list[Part]) -> str:
    readings = sum(part.repeats * part.design.schedule["weight"].sum() for part in parts)
    cost = problem.cost(design)
    where = f" in {counted(len(parts), 'experiment')}" if len(parts) > 1 else ""
    paid = f"at a cost of {number(cost, 6)} from a budget of {number(problem.budget, 6)}"
    return f"{counted(readings, 'reading')}{where}, {paid}."


def _origin(result: Result | None) -> str:
    if result is None:
        return f"Written by pyoed {__version__}."
    versions = ", ".join(f"{name} {version}" for name, version in (result.versions or {"pyoed": __version__}).items())
    status = str(result.status).replace("_", " ")
    return f"Criterion: {result.criterion}. Search: {status}, seed {result.seed}, {result.engine} engine. {versions}."
