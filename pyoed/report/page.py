"""`report`: the sections, gathered into one file."""

import os
import warnings as python_warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyoed.checks import as_count
from pyoed.engines.workload import engine_of
from pyoed.errors import InputError, InputTypeError, PyOEDWarning
from pyoed.formats.parts import Part, split
from pyoed.formats.protocol import checked_units
from pyoed.formats.resolution import rounded
from pyoed.inference.check import Check
from pyoed.numerics.deadline import limited
from pyoed.numerics.executors import single_threaded_blas
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem, as_design, as_problem
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.report import caveats, curves, words
from pyoed.report.data_fit import Earlier, data_section
from pyoed.report.findings import Findings
from pyoed.report.markup import Markup, counted, document, joined, number, tag
from pyoed.report.plan import limits_table, overview, steps_table
from pyoed.report.population import ALIKE, windows_legend, windows_of
from pyoed.report.ranking import check_ranking
from pyoed.tables.opening import as_path
from pyoed.tables.writing import write_bytes
from pyoed.version import __version__

_ACTIONS = 6  # the most experiments that the answer spells out
_ANCHORS = {"What to do": "steps", "Caveats": "caveats"}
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
    ranking: pd.DataFrame | None = None,
    data: Check | Earlier | None = None,
    echo: bool = False,
) -> Path:
    """Write one HTML page that needs no network, and return its path.

    It leads with the answer: what to do, and how far that narrows each target. Then come the alternatives, the data so
    far, the steps with their predicted curves, what will be learnt, the gain beside even spacing, and every warning.

    Args:
        notes: paragraphs to stand under the answer.
        warnings: further warnings to show.
        units, resolution: as in `write_protocol`.
        time_limit: in seconds. It and Ctrl-C leave figures rough or out, and the page says so. The steps are always
            there. Compiling is not cut short.
        ranking: a table from `rank`, or the `ranking` of `study.explore`. By default, a quick screening.
        data: what `study.check` gives, to show its data and their fit. A posterior from `update` brings its own.
        echo: print the answer too.
    """
    problem, design, path = as_problem(problem, result), as_design(result), as_path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, so its name ends in .html; got {path}.")
    if title is not None and not isinstance(title, str):
        raise InputTypeError(f"title must be text, got {title!r}.")
    title, paragraphs, labels = title or "Plan of the experiment", _texts("notes", notes), checked_units(problem, units)
    searched, seed = result if isinstance(result, Result) else None, as_count("seed", seed, least=0)
    if searched and "replanned" in searched.diagnostics:  # its figures are those of the rest, not of the whole run
        searched = replace(searched, value=float("nan"), diagnostics={"warnings": searched.diagnostics["warnings"]})
    design = design if resolution is None else rounded(problem, design, resolution)
    cautions = [*_known_warnings(problem, design, searched), *_texts("warnings", warnings)]
    engine_of(engine, problem)  # a wrong name is an error, not a missing figure
    check_ranking(ranking)
    if not isinstance(data, Check | Earlier | None):
        raise InputTypeError(f"data must be what study.check() gives, got a {type(data).__name__}.")
    parts = split(problem, design)
    actions = [words.sentence(part, labels) for part in parts]
    if len(actions) > _ACTIONS:
        actions[_ACTIONS - 1 :] = [f"And {len(actions) - _ACTIONS + 1} more, as in the steps."]
    with limited(time_limit) as deadline, single_threaded_blas(), python_warnings.catch_warnings(record=True) as caught:
        python_warnings.simplefilter("always", PyOEDWarning)
        findings = Findings(problem, design, searched, deadline, seed, engine)
        findings.forecast()
        doubts = _messages(caught)
        answer = findings.answer(actions, _summary(problem, design, parts), ranking is not None)
        findings.fit(data)
        steps = _steps(findings, parts, labels)
        sections = {
            "The alternatives": findings.alternatives(ranking),
            "The data so far, and their fit": joined(data_section(fit, labels) for fit in findings.fits),
            "What to do": steps,
            "Limits": limits_table(problem, design, engine) if problem.is_constrained else None,
            "What will be learnt": findings.learnt(),
            "Shrinkage": findings.shrinkage(),
            "What it gains": findings.gains(),
        }
    cautions += [*_messages(caught), *(text for fit in findings.fits for text in fit.cautions)]
    doubts += [ALIKE] * (not problem.random and any(part.repeats > 1 for part in parts))
    answer = findings.with_rivals(answer)
    doubts = [*filter(caveats.undermines, cautions), *answer.doubts, *doubts, *findings.misfits()]
    answer.doubts = list(dict.fromkeys(doubts))
    others = [text for text in dict.fromkeys(cautions) if text not in answer.doubts]
    sections["Caveats"] = caveats.section(others)
    body = [
        tag("header", tag("h1", title)),
        answer.markup(len(others)),
        *(tag("p", text, kind="note") for text in paragraphs),
        *(tag("section", tag("h2", name), own, id=_ANCHORS.get(name, "")) for name, own in sections.items() if own),
        tag("footer", _origin(searched)),
    ]
    write_bytes(document(title, body).encode(errors="replace"), path)
    if echo:
        print(answer, flush=True)
    return path


def _messages(caught: list[python_warnings.WarningMessage]) -> list[str]:
    return [str(each.message) for each in caught if issubclass(each.category, PyOEDWarning)]


def _steps(findings: Findings, parts: list[Part], units: dict[str, str]) -> Markup:
    """Each experiment's steps and predicted curves, after an overview if there are several."""
    problem, windows, deadline = findings.problem, findings.windows(), findings.deadline.share(0.4)
    what = "predicted curves" if len(parts) == 1 else "the predicted curves of some experiments"
    details, has_curves = [], False
    for place, part in enumerate(parts):
        draw = partial(curves.pictures, part, units, findings.seed, findings.engine)
        has_curves |= bool(pictures := findings.attempt(what, draw, deadline) or Markup())
        is_renamed = part.name not in words.heading(part)
        own = [
            *[tag("h3", words.heading(part))] * bool(words.heading(part)),
            *[tag("p", f"The protocol and the tables call it {part.name}.", kind="aside")] * is_renamed,
            steps_table(part, units, windows_of(part, windows)),
        ]
        details.append(tag("section", *own, pictures, id=f"experiment-{place + 1}"))
    opening = [overview(problem, parts, units)] if len(parts) > 1 else []
    opening += [] if windows is None else [windows_legend(windows)]
    return joined([*opening, *details, *[curves.legend(problem)] * has_curves])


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
    if problem.is_population:
        where = f" from {counted(sum(part.repeats for part in parts), 'subject')}"
        where += f" in {len(parts)} groups" * (len(parts) > 1)
    paid = f"at a cost of {number(cost, 6)} from a budget of {number(problem.budget, 6)}"
    return f"{counted(readings, 'reading')}{where}, {paid}."


def _origin(result: Result | None) -> str:
    if result is None:
        return f"Written by pyoed {__version__}."
    versions = ", ".join(f"{name} {version}" for name, version in (result.versions or {"pyoed": __version__}).items())
    status = str(result.status).replace("_", " ")
    return f"Criterion: {result.criterion}. Search: {status}, seed {result.seed}, {result.engine} engine. {versions}."
