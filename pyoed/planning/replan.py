"""`replan`: the rest of a run that has begun, designed again from its readings so far."""

import time
import warnings
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyoed.checks import as_mapping, as_number, is_number, numbered
from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.measurements import read_measurements
from pyoed.inference.fit import fit
from pyoed.inference.measured import Measured, check_options
from pyoed.inference.update import update
from pyoed.messages import listed
from pyoed.planning.remainder import remainder
from pyoed.problem.criteria import Criterion, Fisher
from pyoed.problem.design import Design, as_design, as_schedule
from pyoed.problem.experiment import as_experiments
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.problem.target import Prediction
from pyoed.problem.time_tolerance import is_after, is_before
from pyoed.problem.violations import broken_rules
from pyoed.search.optimize import optimize
from pyoed.simulation.fisher_spec import earlier_matrix
from pyoed.utilities.base import Utility
from pyoed.utilities.decision import Decision
from pyoed.utilities.selection import as_goal, name_of

_LEARNING = 0.5  # the share of the time limit that the posterior or the fit may take


def replan(
    problem: Problem,
    design: Design | Result,
    data: Any,
    now: float | Mapping[str, float],
    criterion: str | Criterion | Utility = "eig",
    *,
    starts: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    start: Any = None,
    time_limit: float | None = None,
    executor: Executor | None = None,
    rounding: Literal["exchange", "plain"] = "exchange",
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Keep all that was set and read before `now`, and design the rest under the posterior, with the budget left.

    The result's design is the whole run. Its value is what the remaining readings add; for "a", "d" and "e" it is that
    of the Fisher matrix of all readings. A point guess is fitted to the data, and takes one of those three criteria.
    The keywords are those of `optimize`, and the rest of `design` is always one of the starts.

    Args:
        problem: as it was for the first design. Its prior may be a posterior: rows that it has seen do not count again.
        design: the plan so far, with the controls as they were really set.
        data: all readings of the run so far, as for `read_measurements`, or None. They say what was read and paid for.
        now: the model's time. For experiments that do not run side by side, a dict: one that it leaves out has not
            begun, and one at `inf` is over.
        start: further designs to set out from. Anything else is the date or time of day of t = 0, for the data.
        options: those of `read_measurements`.
    """
    check_options(replan, options)
    began, goal, stated = time.perf_counter(), as_goal(criterion), as_problem(problem)
    limit = None if time_limit is None else as_number("time_limit", time_limit, above=0)
    _check_pairing(stated, goal)
    if not isinstance(start, Design | Result | list | tuple):
        start, options = [], options | {"start": start}
    plan = stated.experiment_set.matched(as_design(design))
    problem = _as_run(stated, plan)
    moments = _moments(problem, now)
    rows = pd.DataFrame({"time": [], "sensor": []}) if data is None else read_measurements(data, problem, **options)
    past = _joined(problem, plan, {}, _readings(problem, rows, moments))
    rest = problem.map(lambda member: remainder(member, past, moments))
    _check_horizon(stated, rest, goal)
    for note in _missing(problem, plan, past, moments):
        warnings.warn(note, PyOEDWarning, stacklevel=2)

    if len(rows):
        common = {"seed": seed, "engine": engine, "time_limit": limit and _LEARNING * limit}
        rest = rest.replace(prior=_learnt(problem, past, rows, common), reference=_reference(problem))
    searched = _with_past(goal, problem, past, rows, rest, engine) if isinstance(goal, Fisher) and len(rows) else goal
    given = [plan, *(start if isinstance(start, list | tuple) else [start])]
    found = optimize(
        rest,
        searched,
        starts=starts,
        seed=seed,
        engine=engine,
        start=[_ahead(rest, stated.experiment_set.matched(as_design(each)), moments) for each in given],
        time_limit=limit and max(limit - (time.perf_counter() - began), (1 - _LEARNING) * limit / 2),
        executor=executor,
        rounding=rounding,
        progress=progress,
    )

    read = {name: part.schedule for name, part in _parts(past).items()}
    whole, relaxed = (_joined(problem, plan, _parts(each), read) for each in (found.design, found.relaxed))
    cost, notes = stated.cost(whole), [found.diagnostics["warnings"]]
    layout, repeats = stated.single_layout(whole), stated.repeats_of(whole)
    if broken := broken_rules(stated.experiment_set, stated.schedule_rules, layout, repeats, cost):
        notes.append(f"As it has gone so far, the run breaks {'; '.join(broken)}. The new plan cannot mend that.")
        warnings.warn(notes[-1], PyOEDWarning, stacklevel=2)
    when = ", ".join(dict.fromkeys(f"{each:g}" for each in moments.values()))
    meaning = "counts them all" if isinstance(goal, Fisher) else "is for those to come, given the data"
    diagnostics = {
        "replanned": f"Planned again at t = {when}, with {len(past.schedule)} reading(s) taken and "
        f"{len(found.design.schedule)} to come. The value {meaning}.",
        "warnings": "\n".join(filter(None, notes)),
        "seconds": time.perf_counter() - began,
    }
    return replace(
        found,
        design=whole,
        relaxed=relaxed,
        cost=cost,
        criterion=name_of(goal),
        diagnostics=found.diagnostics | diagnostics,
    )


def _check_pairing(problem: Problem, goal: Criterion | Utility) -> None:
    if problem.is_population:
        raise InputError(
            "replan does not serve a population, whose subjects' own effects would carry across now. Use fit on the "
            "subjects so far, and optimize for the next cohort."
        )
    if problem.is_point_guess and not isinstance(goal, Fisher):
        raise InputError(
            f"A point guess has no posterior for {goal.name!r}. Use criterion='a', 'd' or 'e', which refit it and "
            "count the readings so far, or give the prior distributions."
        )
    if isinstance(goal, Fisher) and goal.average and not problem.is_point_guess:
        raise InputError(
            "The readings so far enter a Fisher criterion at one point, so it cannot be averaged over the posterior. "
            "Drop average, or use Linearised(average=True)."
        )


def _parts(design: Design) -> dict[str, Design]:
    return design.experiments or {"": design}


def _as_run(problem: Problem, plan: Design) -> Problem:
    """The problem with only the experiments that the plan runs, each as often as it does."""
    names = problem.experiment_set.names
    if not names:
        return problem
    problem.single_layout(plan)  # which checks it
    counts = dict(zip(names, problem.repeats_of(plan).tolist(), strict=True))
    counts = {name: count for name, count in counts.items() if count and name in plan.controls}
    if not counts:
        raise InputError("The design runs no experiment. Give the plan that is being followed.")

    def settled(member: Problem) -> Problem:
        offered = as_experiments(member.experiments)
        experiments = {name: offered[name].replace(repeats=count) for name, count in counts.items()}
        return member.replace(experiments=experiments, choose=None)

    is_same = counts == problem.repeats and not problem.choose and not problem.has_open_repeats
    return problem if is_same else problem.map(settled)


def _check_horizon(problem: Problem, rest: Problem, goal: Criterion | Utility) -> None:
    """Refuse to drop the longest experiment where predictions, whose windows and controls end with it, would change."""
    quantities = [*problem.targets.values(), *(goal.payoffs.values() if isinstance(goal, Decision) else ())]
    if rest.horizon != problem.horizon and any(isinstance(each, Prediction) for each in quantities):
        raise InputError(
            "The longest experiment is over or is not run, but its horizon defines the predictions. Give one of the "
            f"others horizon={problem.horizon:g}."
        )


def _moments(problem: Problem, now: Any) -> dict[str, float]:
    """The time of each experiment, by name."""
    whole, start = problem.experiment_set, problem.model.t0
    given = dict.fromkeys(whole.names or [""], now)
    if isinstance(now, Mapping) and whole.names:
        whole.numbers(list(stated := as_mapping("now", numbered(now), '{"low": 12}')))
        given = dict.fromkeys(whole.names, start) | stated
    return {
        name: np.inf if is_number(each) and each == np.inf else as_number("now", each, least=start)
        for name, each in given.items()
    }


def _readings(problem: Problem, rows: pd.DataFrame, now: Mapping[str, float]) -> dict[str, pd.DataFrame]:
    """Each experiment's schedule so far. A reading counts once for all its outputs, and for all repeats."""
    found = {}
    for experiment in problem.experiment_set.experiments:
        own = rows[rows["experiment"] == experiment.name] if "experiment" in rows else rows
        if len(late := own["time"][is_after(own["time"].to_numpy(), now[experiment.name], problem.model.t0)]):
            raise InputError(
                f"The data hold a reading at t = {late.max():g}{f' in {experiment.name!r}' * bool(experiment.name)}, "
                f"after now = {now[experiment.name]:g}. Give a later now, or only the rows until then."
            )
        owners = {label: name for name, sensor in experiment.sensors.items() for label in sensor.labels(name)}
        counts: Counter[tuple[float, str]] = Counter()
        for (moment, label), count in Counter(zip(own["time"], own["sensor"], strict=True)).items():
            counts[moment, owners[label]] = max(counts[moment, owners[label]], -(-count // experiment.repeats))
        taken = sorted(counts.elements(), key=lambda reading: reading[0])
        found[experiment.name] = as_schedule(taken)
    return found


def _joined(problem: Problem, plan: Design, rest: Mapping[str, Design], read: Mapping[str, pd.DataFrame]) -> Design:
    """The readings so far, followed by the `rest`. An experiment that is not in it keeps the controls of the `plan`."""
    parts, planned = {}, _parts(plan)
    for name, schedule in read.items():
        later = [rest[name].schedule] if name in rest else []
        controls = rest.get(name, planned[name]).controls
        parts[name] = Design(controls, pd.concat([schedule, *later]), repeats=planned[name].repeats)
    if not problem.experiment_set.names:
        return parts[""]
    unused = {name: each for name, each in planned.items() if each.repeats == 0}
    return Design.join(parts | unused)


def _ahead(rest: Problem, design: Design, now: Mapping[str, float]) -> Design:
    """A design without its readings before `now`, and without the experiments that are not in the `rest`."""
    names, parts = rest.experiment_set.names, {}
    for name, part in _parts(design).items():
        if name in (names or [""]):
            is_past = is_before(part.schedule["time"].to_numpy(), now[name], rest.model.t0)
            parts[name] = Design(part.controls, part.schedule[~is_past])
    return Design.join(parts) if names else parts[""]


def _missing(problem: Problem, plan: Design, past: Design, now: Mapping[str, float]) -> list[str]:
    """A warning if the data have fewer readings of some sensor than the plan had before `now`."""
    lacking: Counter[str] = Counter()
    for name, part in _parts(past).items():
        planned = _parts(plan)[name].schedule
        is_due = is_before(planned["time"].to_numpy(), now[name], problem.model.t0) & (planned["weight"] == 1)
        lacking += Counter(planned["sensor"][is_due]) - Counter(part.schedule["sensor"])
    if not lacking:
        return []
    return [
        f"The data lack {lacking.total()} planned reading(s) of {listed(lacking)}. They count as not taken, and their "
        "cost is spent anew. Give all rows of the run so far, or lower the budget if they were paid for."
    ]


def _learnt(problem: Problem, past: Design, rows: pd.DataFrame, common: dict[str, Any]) -> Any:
    """The posterior or, for a point guess, the estimate."""
    found: Any
    if problem.is_point_guess:
        found = fit(problem, past, rows, **common)
        if len(lost := found.standard_errors.index[~np.isfinite(found.standard_errors)]):
            raise InputError(
                f"The readings so far do not determine {listed(lost)}, so the point guess cannot be refitted. Plan "
                "again later, or give the prior distributions."
            )
    elif len(rows := _unseen(problem.first, past, rows, common["engine"])):
        found = update(problem, past, rows, **common)
    else:
        return problem.prior
    if found.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return found.estimate.to_dict() if problem.is_point_guess else found


def _reference(problem: Problem) -> str | None:
    """A reference that was stated as numbers gives way to the data."""
    return problem.reference if isinstance(problem.reference, str) else None


def _unseen(problem: Problem, past: Design, rows: pd.DataFrame, engine: str) -> pd.DataFrame:
    """The rows, less each data set of the prior that lies wholly within them. `update` warns of a partial overlap."""

    def keys(table: pd.DataFrame) -> list[tuple[str, ...]]:
        columns = table.reindex(columns=["experiment", "sensor", "time", "value"], fill_value="")
        return [(run, name, f"{t:.12g}", f"{y:.12g}") for run, name, t, y in columns.to_numpy()]

    if not (earlier := getattr(problem.ordered_prior, "seen", ())):
        return rows
    rows = Measured(problem, past, rows, engine).data
    counts = [label for name, sensor in problem.columns if sensor.family.discrete for label in sensor.labels(name)]
    for old in earlier:
        left, own = Counter(keys(old)), keys(rows)
        if not left <= Counter(own):
            continue
        is_new = np.ones(len(own), dtype=bool)
        for index, key in enumerate(own):
            is_new[index], left[key] = left[key] <= 0, left[key] - 1
        rows = rows[is_new]
        if (old["sensor"].isin(counts) | old.get("below", False)).all():
            text = (
                f"{len(old)} reading(s) equal all that the prior saw in one update, and do not count again. If they "
                "are of another run, and equal by chance, give the first prior and both runs as experiments."
            )
            warnings.warn(text, PyOEDWarning, stacklevel=4)
    return rows


def _with_past(goal: Fisher, problem: Problem, past: Design, rows: pd.DataFrame, rest: Problem, engine: str) -> Fisher:
    """The criterion, with the Fisher matrix of the values that were really read, at the new reference, as `earlier`."""
    measured, names = Measured(problem.single(), past, rows, engine), problem.model.parameters
    point, scales = rest.reference_point[None], measured.simulator.scales
    weighted = measured.noise.weighted(*(each[0] for each in measured.linearise(point, np.diag(scales)[None]))) / scales
    matrix = weighted.T @ weighted + earlier_matrix(measured.simulator, goal.earlier)
    return goal.replace(earlier=pd.DataFrame(matrix, index=names, columns=names))
