"""`smallest`: the cheapest design that reaches a precision or a power, by a bracketing search on the budget."""

import math
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyoed.checks import SLACK
from pyoed.engines.selection import get_engine
from pyoed.engines.workload import engine_for
from pyoed.errors import InputError, PyOEDWarning, SimulationError, UnreachableError
from pyoed.numerics.deadline import Deadline, limited
from pyoed.numerics.executors import as_executor
from pyoed.planning.allocation import Allocation
from pyoed.planning.obstacles import obstacles
from pyoed.planning.requirements import Attainment, Requirements
from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.status import Status
from pyoed.search.optimize import search
from pyoed.utilities.base import Context
from pyoed.utilities.variance import Variance
from pyoed.version import __version__


@dataclass(frozen=True)
class BracketTuning:
    """The settings of the search for the least budget.

    Attributes:
        growth: the least and the largest factor on the budget, until one suffices.
        resolution: a search ends once the budgets that fail and suffice differ by this share, or by one price.
        reweightings: the further searches at one budget, when some requirements are met and others not.
    """

    growth: tuple[float, float] = (2.0, 32.0)
    resolution: float = 0.004
    reweightings: int = 3


_TUNING = BracketTuning()


class _Trial(NamedTuple):
    result: Result
    attainment: Attainment

    @property
    def cost(self) -> float:
        return self.result.cost or 0.0


def smallest(
    problem: Problem,
    *,
    sd: Mapping[str, float] | None = None,
    rse: Mapping[str, float] | None = None,
    power: Mapping[str, float] | None = None,
    design: Design | Result | None = None,
    level: float = 0.05,
    method: str = "first-order",
    starts: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> Result:
    """The cheapest design that reaches all these figures. The problem's budget is the most that it may spend.

    `result.cost` is what it does spend, and `result.diagnostics` has the figures that it reaches.

    Args:
        sd: by parameter or target, the largest `sd_after` of `forecast`.
        rse: the same as a share of its mean, such as 0.2 for 20%.
        power: by parameter, the least `power` of the two-sided Wald test against zero, at that `level`.
        design: keep its controls and readings, and change only the numbers of repeats.
        method: for a population, the Fisher matrix by which designs are judged: "first-order" or "exact".
        time_limit: in seconds. The limit or Ctrl-C gives the cheapest design so far, with a warning.

    Raises:
        UnreachableError: no design within the budget suffices. It says what the best one reaches and what stands in
            the way, and has that design as `result`.
    """
    problem = as_problem(problem)
    requirements = Requirements(problem, {"sd": sd, "rse": rse, "power": power}, level, method)
    with limited(time_limit) as deadline:
        engine = engine_for(engine, problem, None, starts, time_limit)
        context = Context(problem, engine, seed, as_executor(executor), deadline, starts)
        if design is None:
            best = _cheapest_design(context, requirements)
        else:
            best = _cheapest_repeats(context, requirements, _unsearched(context, as_design(design)))
        if best.attainment.suffices and design is None and problem.has_open_repeats:
            best = _cheapest_repeats(context, requirements, best.result)
    return _concluded(context, requirements, best, is_fixed=design is not None)


def _cheapest_design(context: Context, requirements: Requirements) -> _Trial:
    problem, rules = context.problem, context.problem.schedule_rules
    prices = np.append(rules.prices[rules.allowed], [each.cost for each in problem.experiment_set.experiments])
    step = float(
        np.gcd.reduce(np.round(np.unique(prices) / prices.max() * 720_720).astype(int)) / 720_720 * prices.max()
    )
    first = rules.fixed_cost + rules.spent(rules.required).sum() + 2 * rules.prices[rules.allowed].min()
    return _bracketed(_Searches(context, requirements), first, float(problem.budget), step, context.deadline)


class _Searches:
    """The best design for a budget. It minimises the largest ratio, as a weighted sum of their squares.

    The weights follow the ratios by multiplicative updates. A weighted mean above 1 shows that no design suffices.
    """

    def __init__(self, context: Context, requirements: Requirements) -> None:
        self.context, self.requirements, self.earlier = context, requirements, list[_Trial]()
        self.weights = np.ones(len(requirements.each))
        problem = context.problem
        if problem.has_open_repeats:
            runs = problem.experiment_set.experiments
            problem = problem.with_repeats([each.choices[0] if each.choices else each.repeats for each in runs], False)
        nothing = problem.design(problem.control_rules.middle, 0.0 * problem.schedule_rules.most)
        self.needed = requirements.attained(nothing, context.seed, context.engine).needed

    def __call__(self, budget: float) -> _Trial | None:
        context, trials = self.context, list[_Trial]()
        try:
            problem = context.problem.replace(budget=budget)
            while len(trials) <= _TUNING.reweightings:
                trials.append(trial := self._search(problem, trials[-1:] or self._neighbours(budget)))
                squares = np.minimum(trial.attainment.ratios, 1e3) ** 2
                mean = np.average(squares, weights=self.weights)
                self.weights *= np.clip(squares / max(mean, 1e-300), 0.2, 5)
                self.weights = np.maximum(self.weights / self.weights.max(), 1e-3)
                if trial.attainment.suffices or mean > 1 or context.deadline.stopped:
                    break
        except SimulationError:
            raise
        except InputError:  # too small a budget for any design, or for one that identifies the parameters
            if budget >= context.problem.budget:
                raise
        self.earlier += (best := sorted(trials, key=lambda each: each.attainment.worst)[:1])
        return best[0] if best else None

    def _neighbours(self, budget: float) -> list[_Trial]:
        return sorted(self.earlier, key=lambda each: abs(math.log(max(each.cost, 1e-300) / budget)))[:2]

    def _search(self, problem: Problem, near: list[_Trial]) -> _Trial:
        context, weights = self.context, dict[str, float]()
        for each, weight in zip(self.requirements.each, self.weights / self.needed**2, strict=True):
            weights[each.name] = weights.get(each.name, 0) + float(weight)
        own = replace(context, problem=problem, deadline=context.deadline.share(1 / 3))
        with warnings.catch_warnings(action="ignore", category=PyOEDWarning):
            result = search(own, Variance(weights=weights), [each.result for each in near])
        return _Trial(result, self.requirements.attained(result.design, context.seed, context.engine))


def _cheapest_repeats(context: Context, requirements: Requirements, given: Result) -> _Trial:
    """Scale all the groups together, then move runs to where they tell the most, and scale again."""
    allocation, known = Allocation(context.problem, given.design), dict[tuple[int, ...], _Trial]()

    def trial(counts: tuple[int, ...]) -> _Trial:
        if counts not in known:
            design = allocation.design(counts)
            result = replace(given, design=design, relaxed=design, cost=context.problem.cost(design))
            known[counts] = _Trial(result, requirements.attained(design, context.seed, context.engine))
        return known[counts]

    def scaled(shares: tuple[int, ...], budget: float) -> _Trial | None:
        return trial(counts) if (counts := allocation.scaled(shares, budget)) else None

    counts, most, deadline = allocation.given, float(context.problem.budget), context.deadline
    for _ in range(2):
        best = _bracketed(partial(scaled, counts), allocation.cost(counts), most, allocation.step, deadline, 0)
        counts = allocation.counts(best.result.design)
        margin = 1e-6 + best.attainment.error
        if counts == (
            counts := allocation.improved(counts, lambda each: trial(each).attainment.worst, margin, deadline)
        ):
            break
    sufficient = (each for each in known.values() if each.attainment.suffices)
    best = min(sufficient, key=lambda each: (each.cost, each.attainment.worst), default=trial(counts))
    while best.attainment.suffices and not deadline.stopped:
        fewer = [trial(each) for each in allocation.fewer(allocation.counts(best.result.design))]
        if not (fewer := [each for each in fewer if each.attainment.suffices]):
            break
        best = min(fewer, key=lambda each: (each.cost, each.attainment.worst))
    return best


def _bracketed(
    best_for: Callable[[float], _Trial | None],
    first: float,
    most: float,
    step: float,
    deadline: Deadline,
    resolution: float = _TUNING.resolution,
) -> _Trial:
    """The cheapest trial that suffices, or else the nearest miss. Costs are multiples of `step`.

    The precision 1 / ratio² is about linear in the cost, so regula falsi gives each next budget. Where that fails to
    halve the bracket twice in a row, a bisection follows.
    """
    budget, failed, missed, met, widths = min(first, most), 0.0, list[_Trial](), list[_Trial](), list[float]()
    while True:
        if (trial := best_for(budget)) and trial.attainment.suffices:
            met.append(trial)
        else:
            failed, missed = budget, missed + [trial] * bool(trial)  # type: ignore[list-item]
        if deadline.stopped and (met or missed):
            break
        if not met:
            if budget >= most:
                break
            budget = min(_rounded(np.clip(1.1 * _secant(missed), *np.multiply(_TUNING.growth, budget)), step), most)
            continue
        enough = met[-1].cost
        widths.append(enough - failed)
        if widths[-1] <= max(step, resolution * enough) * (1 + 1e-6):
            break
        is_slow = len(widths) > 2 and widths[-1] > widths[-3] / 2
        guess = (failed + enough) / 2 if is_slow else _secant([*missed[-1:], met[-1]])
        budget = float(np.clip(_rounded(guess, step), failed + step, enough - step)) * (1 + SLACK / 2)
    if not (met or missed):
        raise InputError(f"A budget of {most:g} does not pay for one run of the design. Raise it.")
    return met[-1] if met else min(reversed(missed), key=lambda each: each.attainment.worst)


def _rounded(budget: float, step: float) -> float:
    return math.ceil(budget / step - 1e-6) * step


def _secant(trials: list[_Trial]) -> float:
    """The cost at which the line through the last two precisions reaches 1. The first is that before any experiment."""
    if not trials:
        return 0.0
    points = [(0.0, trials[0].attainment.ratios_now.max()), *((each.cost, each.attainment.worst) for each in trials)]
    (low, before), (high, after) = ((cost, max(ratio, 1e-9) ** -2) for cost, ratio in points[-2:])
    return low + (high - low) * (1 - before) / (after - before) if after > before else high


def _unsearched(context: Context, design: Design) -> Result:
    engine = get_engine(context.engine)
    versions = {"pyoed": __version__, **engine.versions()}
    return Result(design, design, math.nan, Status.CONVERGED, engine.name, "", context.seed, versions=versions)


def _concluded(context: Context, requirements: Requirements, best: _Trial, is_fixed: bool) -> Result:
    """The trial's result with its figures. This raises the warnings, or the error if it does not suffice."""
    (result, attainment), stopped = best, context.deadline.stopped
    notes = [*filter(None, result.diagnostics.get("warnings", "").split("\n")), *attainment.warnings]
    if attainment.ratios_now.max() <= 1:
        notes.append("The prior already reaches these figures, so no experiment is needed. This is the cheapest one.")
    if stopped and attainment.suffices:
        notes.append(f"{stop_note(stopped)} This design suffices, but a cheaper one may too.")
    figures = {each.label: float(figure) for each, figure in zip(requirements.each, attainment.figures, strict=True)}
    reached = ", and ".join(requirements.described(attainment))
    diagnostics = {**figures, "reached": f"{reached[0].upper()}{reached[1:]}.", "relative error": attainment.error}
    notes = list(dict.fromkeys(notes))
    result = replace(
        result,
        criterion="cost",
        value=best.cost,
        stderr=0.0,
        status=Status(stopped) if stopped else result.status,
        diagnostics={**diagnostics, "warnings": "\n".join(notes)},
    )
    if not attainment.suffices:
        missed = ", and ".join(requirements.described(attainment, only_missed=True))
        if stopped:
            text = f"{stop_note(stopped)} No design so far suffices: at a cost of {best.cost:g}, {missed}."
            text += " Allow more time."
        else:
            why = " ".join(obstacles(requirements, result.design, attainment, context.engine, is_fixed))
            text = f"No design within the budget of {context.problem.budget:g} suffices. At best, {missed}. {why}"
        raise UnreachableError(text, result)
    for note in notes:
        warnings.warn(note, PyOEDWarning, stacklevel=3)
    return result
