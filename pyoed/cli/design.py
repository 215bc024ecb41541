"""`pyoed design`: from a problem's files to a folder for the bench."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pyoed.checks import as_count
from pyoed.cli.folder import PROTOCOLS, REPORT, RESULT, PlanFolder
from pyoed.cli.petab_source import PEtab
from pyoed.cli.script_source import Script
from pyoed.cli.source import Source, gathered, is_script
from pyoed.engines.workload import engine_for_command
from pyoed.errors import InputError, UnreachableError
from pyoed.evaluate.even import even_design
from pyoed.formats.parts import rejoined, split
from pyoed.formats.protocol import checked_units, write_protocol
from pyoed.formats.resolution import rounded
from pyoed.formats.storage import save
from pyoed.numerics.deadline import Deadline, limited
from pyoed.planning.smallest import smallest
from pyoed.problem.criteria import as_criterion
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.report.page import report
from pyoed.report.words import steps_text
from pyoed.search.optimize import optimize
from pyoed.workflow.precision import by_label, read_precisions
from pyoed.workflow.study import study_name

_POSTERIOR_SHARE, _EXPLORING_SHARE, _SEARCH_SHARE = 0.6, 0.45, 0.65  # of the time that is left
_BEFORE_EXPLORING = 0.4  # the posterior's share, where a ranking or a search for the budget follows
_RANKED = 12  # rows of a ranking, in the terminal
_HURRIED_SEARCH, _HURRIED_REPORT = 0.5, 3.0  # seconds that each gets, however late it is


def design(options: argparse.Namespace) -> None:
    """Once all is written, this raises if Ctrl-C cut the work short, or if a precision is out of reach."""
    import matplotlib

    matplotlib.use("Agg")
    clock = Deadline(time.time() + options.time_limit)
    with PlanFolder(options.out, inputs=[options.posterior] if options.posterior else []) as folder:
        folder.recover()
        with gathered() as cautions:
            source = Script(options) if is_script(options.problem) else PEtab(options)
            _check_flags(source, options)
            _check_folder(source, folder)
            folder.claim()
            options.engine = engine_for_command(options.engine, options.time_limit)
            share = _BEFORE_EXPLORING if options.explore or options.precision else _POSTERIOR_SHARE
            if source.learn(max(share * clock.remaining, _HURRIED_SEARCH), folder):
                _hurry(clock)
            with _uninterrupted(clock, max(_EXPLORING_SHARE * clock.remaining, _HURRIED_SEARCH)) as deadline:
                problem = source.problem(deadline)
            try:
                result, missed = _search(problem, options, clock, cautions), []
            except UnreachableError as error:
                result, missed = error.result, [str(error)]
        with folder.replacing() as draft:
            with gathered() as more, _uninterrupted(clock):
                result = replace(result, design=rejoined(split(problem, result.design)))  # without idle experiments
                details = _write(source, problem, result, options, draft)
                own = source.warnings(problem, result)
            print("Writing the report.\n", flush=True)
            cautions = list(dict.fromkeys([*missed, *own, *cautions, *more]))
            report(
                *(problem, result, draft / REPORT),
                title=f"Plan for {study_name(options.problem)}",
                notes=source.notes(problem, result.design),
                warnings=cautions,
                units=source.units(problem),
                resolution=dict(options.resolution) if options.resolution else None,
                time_limit=max(clock.remaining, _HURRIED_REPORT),
                seed=options.seed,
                engine=options.engine,
                ranking=source.ranking,
                data=source.earlier(),
                echo=True,
            )
            print(f"\n{details}\n", flush=True)
            _check_folder(source, folder)  # someone may have filled the old plan in meanwhile
        for text in cautions[len(missed) :]:
            print(f"Warning: {text}", file=sys.stderr)
        print("Wrote", *(f"\n  {path}" for path in folder.files()), sep="")
    if clock.interrupted:
        raise KeyboardInterrupt
    if missed:
        raise UnreachableError(f"{missed[0]} The plan is the one that comes nearest.", result)


def _search(problem: Problem, options: argparse.Namespace, clock: Deadline, cautions: list[str]) -> Result:
    """After Ctrl-C the search gets a short time limit. The result and the `cautions` then name the true cause."""
    print(f"Designing, with a budget of {problem.budget:g}.", flush=True)
    criterion = options.criterion or ("d" if problem.ordered_prior.is_point else "eig")
    time_limit = max(_SEARCH_SHARE * clock.remaining, _HURRIED_SEARCH)
    common = {"time_limit": time_limit, "seed": options.seed, "engine": options.engine}
    if options.precision:
        result = smallest(problem, rse=by_label(problem, read_precisions(options.precision)), **common)
    else:
        result = optimize(problem, criterion, **common)
    if result.status is Status.INTERRUPTED:
        _hurry(clock)
    if not clock.interrupted:
        return result
    said = stop_note(Status.TIME_LIMIT), stop_note(Status.INTERRUPTED)
    cautions[:] = [text.replace(*said) for text in cautions]
    notes = result.diagnostics["warnings"].replace(*said)
    return replace(result, status=Status.INTERRUPTED, diagnostics=result.diagnostics | {"warnings": notes})


def _check_folder(source: Source, folder: PlanFolder) -> None:
    source.check_unused(folder)
    folder.check()


def _check_flags(source: Source, options: argparse.Namespace) -> None:
    """Check the flags that would otherwise be found wrong only after the search."""
    as_count("--seed", options.seed, least=0)
    as_criterion(options.criterion or "eig")
    checked_units(problem := source.draft, source.units(problem))
    if options.precision and options.criterion:
        raise InputError("--precision says what the design is for, so --criterion has no part. Keep one.")
    if options.resolution:
        rounded(problem, even_design(problem), dict(options.resolution))


def _write(source: Source, problem: Problem, result: Result, options: argparse.Namespace, draft: Path) -> str:
    """Write all the plan's files but the report, with rounded settings. Returns the details for the terminal."""
    plan = rounded(problem, result.design, dict(options.resolution)) if options.resolution else result.design
    units, remark = source.units(problem), "\nThat is before the settings are rounded." * (plan != result.design)
    for name in PROTOCOLS:
        write_protocol(problem, plan, draft / name, units=units)
    save(result, draft / RESULT)
    source.write(plan, draft)
    blocks = [steps_text(problem, plan, units), result.headline + remark]
    if source.ranking is not None:
        blocks.insert(0, source.ranking.head(_RANKED).to_string(float_format="{:.2f}".format, na_rep=""))
    return "\n\n".join(blocks)


def _hurry(clock: Deadline) -> None:
    """Note a first Ctrl-C, after which each remaining step gets only its minimum time."""
    if not clock.interrupted:
        print("Interrupted. Writing what there is; another Ctrl-C gives up.", file=sys.stderr, flush=True)
    clock.interrupt()


@contextmanager
def _uninterrupted(clock: Deadline, time_limit: float | None = None) -> Iterator[Deadline]:
    """A step that a first Ctrl-C lets finish, though it may hurry by its deadline."""
    with limited(time_limit) as pause:
        yield pause
    if pause.interrupted:
        _hurry(clock)
