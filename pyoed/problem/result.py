"""What `optimize` and `information_gain` return."""

import html
import math
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from pyoed.problem.design import Design
from pyoed.problem.status import Status

_UNITS = {"a": " (trace of the inverse)", "d": " (log determinant)", "e": " (least eigenvalue)"}
_UNITS |= dict.fromkeys(("eig", "tilt", "inst", "linearised"), " nats")
_UNITS |= {"variance": " (smaller is better)", "decision": " of payoff gained"}


def stop_note(status: str) -> str:
    """How a warning opens when a call was cut short."""
    return "Interrupted." if status == Status.INTERRUPTED else "The time limit was reached."


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best design found, and how it was found.

    Attributes:
        design: the feasible design, with whole readings.
        relaxed: the optimum with fractional weights from which it was rounded. For "eig", that of the
            start which led to the winner, or the design itself when that start had none.
        value: the criterion at `design`. For "eig", an estimate on draws that the search never saw.
        status: how the search ended.
        engine: "julia" or "embedded".
        criterion: the criterion's name, followed by any options.
        seed: the seed of the starts and draws.
        stderr: the standard error of `value`; zero unless it is an estimate.
        stages: a row for each start and stage: `start`, `stage`, `value`, `gain`, `iterations`, `status`,
            `seconds`, and `chosen` for the rows of the winner.
        diagnostics: plain numbers and strings, such as `estimator`. `starts` counts the independent starts, and
            `starts at the best` those that led to the best optimum.
        versions: those of pyoed and of what it ran on.
        cost: what the design takes from the budget. None in a result that an earlier release saved.
    """

    design: Design
    relaxed: Design
    value: float
    status: Status
    engine: str
    criterion: str
    seed: int
    stderr: float = 0.0
    stages: pd.DataFrame = field(default_factory=pd.DataFrame)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    cost: float | None = None

    @property
    def headline(self) -> str:
        """The value, how it was estimated, and how the search ended."""
        error = f" +/- {self.stderr:.2g}" if self.stderr else ""
        unit = _UNITS.get(self.criterion.split("(")[0], "")
        method = f" by {self.diagnostics['estimator']}" if "estimator" in self.diagnostics else ""
        return f"{self.criterion} = {self.value:.4g}{error}{unit}{method}; {self.status}, {self.engine} engine"

    @property
    def _support(self) -> str:
        """A sentence on how many independent starts reached the best optimum."""
        if not (starts := self.diagnostics.get("starts")):
            return ""
        reached = self.diagnostics["starts at the best"]
        caveat = " A better one may exist." if reached < min(3, starts) else ""
        return f"{reached} of {starts} independent starts led to the best optimum.{caveat}"

    @property
    def _yardstick(self) -> str:
        """A sentence on what a variance or a decision's value compares with, or on what a cost buys."""
        known = self.diagnostics
        if "replanned" in known:
            return str(known["replanned"])
        if "reached" in known:
            return str(known["reached"])
        if "perfect information" in known:
            return (
                f"Perfect information is worth {known['perfect information']:.4g}. Now {known['best now']!r} is best; "
                f"the readings change that with a chance of {known['chance of a change']:.0%}."
            )
        return f"The variance now is {known['variance now']:.4g}." if "variance now" in known else ""

    def __repr__(self) -> str:
        return "\n".join(filter(None, (self.headline, self._yardstick, self._support, repr(self.design))))

    def _repr_html_(self) -> str:
        notes = html.escape(" ".join(filter(None, (self._yardstick, self._support))))
        return f"<p><b>{html.escape(self.headline)}</b> {notes}</p>{self.design._repr_html_()}"


@dataclass(frozen=True)
class InformationGain:
    """The expected information gain, in nats.

    Attributes:
        value: the estimate, between the bounds.
        stderr: its whole error: the root of the summed squares of `monte_carlo_error` and `bias_allowance`.
        lower, upper: estimates whose means lie below and above the true gain. NaN for a population.
        method: the estimator that was used.
        experiments: how many were simulated.
        left_out: draws in the prior's far tails for which the model failed.
        status: "converged", or "time_limit" or "interrupted" for an estimate that was cut short.
        notes: what the standard error does not cover.
        monte_carlo_error: the standard error from sampling, which more experiments lower. None in old pickles.
        bias_allowance: what the estimator's bias may add, from the gap between the bounds. None in old pickles.
    """

    value: float
    stderr: float
    lower: float
    upper: float
    method: str
    experiments: int
    left_out: int = 0
    status: Status = Status.CONVERGED
    notes: tuple[str, ...] = ()
    monte_carlo_error: float | None = None
    bias_allowance: float | None = None

    @classmethod
    def of(cls, value: float, monte_carlo_error: float, bias_allowance: float, *rest: Any) -> "InformationGain":
        """A gain whose `stderr` combines these two parts. The `rest` are the fields from `lower` on."""
        gain = cls(value, math.hypot(monte_carlo_error, bias_allowance), *rest)
        return replace(gain, monte_carlo_error=float(monte_carlo_error), bias_allowance=float(bias_allowance))

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        stop = "" if self.status == Status.CONVERGED else f"; {self.status}"
        bounds = f", bounds {self.lower:.3f} to {self.upper:.4g}" * (not math.isnan(self.lower))
        return (
            f"EIG = {self.value:.3f} +/- {self.stderr:.3f} nats{bounds} "
            f"({self.method}, {self.experiments:,} experiments{stop})"
        )

    @property
    def cautions(self) -> list[str]:
        """What a user should be warned of."""
        notes = list(self.notes)
        if self.status != Status.CONVERGED:
            notes.append(
                f"{stop_note(self.status)} The gain of {self.value:.3g} +/- {self.stderr:.2g} nats is the best so far "
                f"({self.method}, {self.experiments:,} experiments)."
            )
        elif not notes and min(self.value - self.lower, self.upper - self.value) > max(0.05, 0.02 * self.lower):
            notes.append(
                f"The bounds on the information gain stay apart, at {self.lower:.3g} and {self.upper:.3g} nats "
                f"({self.method}), so it is rough. The default method with a smaller precision may narrow them."
            )
        if self.left_out:
            notes.append(f"The model failed for {self.left_out} draws in the prior's far tails, which were left out.")
        return notes
