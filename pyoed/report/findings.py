"""All that a page works out, within its time limit. What fails or finds no time is left out, with a warning."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import pandas as pd

from pyoed.errors import EngineError, InputError, PyOEDWarning
from pyoed.evaluate.windows import windows
from pyoed.inference.check import Check
from pyoed.inference.data_fit import DataFit
from pyoed.numerics.deadline import Deadline
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result, stop_note
from pyoed.report import answer, gains, learning, ranking
from pyoed.report.advice import EXPLORE, advice
from pyoed.report.answer import Answer
from pyoed.report.data_fit import Earlier, earlier_data
from pyoed.report.forecast import Narrowing, Precision, narrowing, precision
from pyoed.report.markup import Markup, joined
from pyoed.report.population import shrinkage_section

Found = TypeVar("Found")


@dataclass
class Findings:
    """Call `forecast` first, so that the answer has the first claim on the time."""

    problem: Problem
    design: Design
    result: Result | None
    deadline: Deadline
    seed: int
    engine: str
    narrowed: Narrowing | None = None
    estimated: Precision | None = None
    comparison: gains.Comparison | None = None
    fits: list[DataFit] = field(default_factory=list)

    def attempt(self, what: str, work: Callable[[], Found], deadline: Deadline | None = None) -> Found | None:
        try:
            if not (stopped := (deadline or self.deadline).stopped):
                return work()
            reason = stop_note(stopped)
        except (InputError, EngineError) as error:
            reason = str(error)
        warnings.warn(f"This page lacks {what}. {reason}", PyOEDWarning, stacklevel=1)
        return None

    @property
    def criterion(self) -> str:
        return self.result.criterion.partition("(")[0] if self.result else ""

    def forecast(self) -> None:
        problem, common = self.problem, (self.seed, self.engine)
        if not problem.is_point_guess and not problem.has_rivals:
            work = partial(narrowing, problem, self.design, self.deadline.share(0.4), *common)
            self.narrowed = self.attempt("what will be learnt", work)
        if problem.is_point_guess or problem.is_population:
            what = "what will be learnt" if problem.is_point_guess else "the standard errors"
            self.estimated = self.attempt(what, partial(precision, problem, self.design, *common))
        if self.narrowed and self.estimated and (notes := self.estimated.notes):  # the narrowing rests on first order
            self.narrowed = self.narrowed._replace(is_rough=self.narrowed.is_rough | True, notes=notes)

    def fit(self, data: Check | Earlier | None) -> None:
        if isinstance(data, Check):
            self.fits = [data.data] if data.data else []
            return
        rounds = [data] if data else [] if self.problem.has_rivals else earlier_data(self.problem.prior)
        found = (self.attempt("the data so far", partial(each.fit, self.seed, self.engine)) for each in rounds)
        self.fits = [each for each in found if each]

    def windows(self) -> pd.DataFrame | None:
        if not self.problem.is_population:
            return None
        return self.attempt("sampling windows", partial(windows, self.problem, self.design, engine=self.engine))

    def alternatives(self, given: pd.DataFrame | None) -> Markup | None:
        """The given ranking, or else a screening. That knows nothing of payoffs, so a decision gets none."""
        if given is not None:
            return ranking.section(self.problem, given)
        if self.criterion == "decision" or not ranking.has_alternatives(self.problem):
            return None
        return self.attempt("the alternatives", lambda: ranking.screened(self._as_spent(), self.seed, self.engine))

    def _as_spent(self) -> Problem:
        """The problem for fair comparisons: the budget of `smallest` is only a ceiling."""
        return self.problem.replace(budget=self.problem.cost(self.design)) if self.criterion == "cost" else self.problem

    def gains(self) -> Markup:
        try:
            problem = self._as_spent()
            self.comparison = gains.measure(problem, self.design, self.result, self.deadline, self.seed, self.engine)
        except InputError as error:
            warnings.warn(f"This page lacks the comparison with even spacing. {error}", PyOEDWarning, stacklevel=1)
        return gains.section(self.problem, self.comparison) if self.comparison else Markup()

    def shrinkage(self) -> Markup | None:
        work = partial(shrinkage_section, self.problem, self.design, self.engine)
        return self.attempt("the shrinkage", work) if self.problem.random else None

    def learnt(self) -> Markup:
        if self.problem.has_rivals:
            return learning.rivals_section(self.problem.prior)
        parts = [learning.section(self.problem, self.narrowed)] if self.narrowed else []
        return joined(parts + ([learning.precision_section(self.problem, self.estimated)] if self.estimated else []))

    def answer(self, actions: list[str], summary: str, is_ranked: bool) -> Answer:
        """All but what rival models gain, which `with_rivals` adds."""
        result, found, told = self.result, self.narrowed or self.estimated, Answer(actions, summary)
        if found:
            places = answer.wanted(self.problem, result, found.names)
            told.figures, told.little = (
                answer.narrowed(found, places) if isinstance(found, Narrowing) else answer.estimated(found, places)
            )
        if result and self.criterion == "decision" and "best now" in result.diagnostics:
            intervals = told.figures * bool(self.problem.targets)
            told.figures, told.little = answer.decided(result)
            told.figures += intervals
            told.little += ["Offer readings closer to the payoffs, or compare sensors with pyoed.rank."] * len(
                told.little
            )
        elif result and self.criterion == "cost":
            told.figures, told.little = [answer.priced(result), *told.figures], []
        elif found and told.little:
            work = partial(advice, self.problem, self.design, found, places, self.engine)
            routine = self.problem.model.routine
            is_unexplored = bool(routine and routine.plan) and not is_ranked
            told.little += filter(None, [EXPLORE * is_unexplored, self.attempt("what would teach more", work)])
        if result and result.design != self.design and self.criterion in ("decision", "cost"):
            subject = "decision" if self.criterion == "decision" else "search for the budget"
            told.doubts.append(f"The figures of the {subject} are those before the settings were rounded.")
        told.doubts += [note for each in (self.narrowed, self.estimated) if each for note in each.notes]
        if isinstance(found, Narrowing) and found.is_rough[places].any() and not found.notes:
            told.doubts.append("The samples behind these figures have not converged. Give the sampling more time.")
        return told

    def with_rivals(self, told: Answer) -> Answer:
        if self.problem.has_rivals and self.comparison and (gain := self.comparison.gain):
            told.figures, told.little = answer.discriminated(self.problem.prior.entropy, gain.value)
        return told

    def misfits(self) -> list[str]:
        """A doubt on all figures, where the model does not fit the data so far."""
        poor = sum(int((fit.groups["verdict"] != "fits").sum()) for fit in self.fits)
        text = f"The model fits {poor} series of the data so far poorly, and all figures take it to be right."
        return [text] * bool(poor)
