"""The answer with which the page and the command begin: what to do, and what it will bring."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pyoed.arrays import Array
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result
from pyoed.report.forecast import Narrowing, Precision
from pyoed.report.markup import Markup, apart, joined, number, percent, series, tag

LITTLE = 0.5**0.5  # a plan that leaves more of each standard deviation does not halve any variance
_VAGUE = 0.5  # nor does one teach much that leaves each relative standard error above this
_WORTHLESS = 0.1  # or that gains a smaller share of the value of perfect information
_SHOWN = 5  # quantities with a sentence of their own


@dataclass
class Answer:
    """Sentences of plain text.

    Attributes:
        little: that the plan will teach little, and then what would teach more. Empty if it will not.
        actions: one for each experiment.
        figures: what will be known, or gained.
        doubts: why the figures may not hold.
    """

    actions: list[str]
    summary: str
    little: list[str] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        blocks = [
            self.little,
            [f"What to do: {self.summary}", *(f"  {each}" for each in self.actions)],
            [*self.figures, *(f"  But: {each}" for each in self.doubts)],
        ]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)

    def markup(self, caveats: int) -> Markup:
        little = [tag("p", tag("b", text) if not place else text) for place, text in enumerate(self.little)]
        doubts = [tag("b", "Do not rely on this yet:"), tag("ul", *(tag("li", text) for text in self.doubts))]
        more = tag("a", f"{caveats} {'more ' * bool(self.doubts)}caveat{'s' * (caveats > 1)}", href="#caveats")
        closing = [" See also ", more, "."] if caveats else [" There are no warnings."] * (not self.doubts)
        parts = [
            *[tag("div", *little, kind="caution")] * bool(little),
            tag("ul", *(tag("li", text) for text in self.actions), kind="actions"),
            *(tag("p", text, kind="figure") for text in self.figures),
            *[tag("div", *doubts, kind="caution")] * bool(self.doubts),
            tag("p", self.summary, " ", tag("a", "The steps", href="#steps"), " are below.", *closing, kind="aside"),
        ]
        return tag("section", joined(parts), kind="answer")


def wanted(problem: Problem, result: Result | None, names: list[str]) -> list[int]:
    """The places among `names` of what the plan is for: what had to reach a precision, or the targets, or all."""
    asked = result.diagnostics if result and result.criterion == "cost" else {}
    required = [
        j for j, name in enumerate(names) if any(key.endswith((f" of {name}", f" for {name}")) for key in asked)
    ]
    return required or list(range(len(problem.targets) or len(names)))


def narrowed(found: Narrowing, places: list[int]) -> tuple[list[str], list[str]]:
    """The sentences on the intervals, and one if they all stay wide."""
    left, figures = found.left[1], []
    shown, rest = _split(places, left)
    for j in shown:
        low, high, lower, upper = apart([found.now[0, j], found.now[2, j], *found.after[:, j]], found.after[:, j])
        change = f"shrinks from [{low}, {high}] to about [{lower}, {upper}]"
        change = f"stays about as it is, [{low}, {high}]" if left[j] > 0.95 else change
        figures.append(f"The 90% interval of {found.names[j]} {change}{' (rough)' * bool(found.is_rough[j])}.")
    if rest:
        figures.append(f"The other {len(rest)} keep {_range(left[rest])} of their uncertainty.")
    if left[places].min() <= LITTLE:
        return figures, []
    verb = "may" if found.is_rough[places].any() else "will"
    whose = found.names[places[0]] if len(places) == 1 else f"each of the {len(places)} unknowns"
    return figures, [f"This plan {verb} teach little: {whose} keeps {_range(left[places])} of its uncertainty."]


def estimated(found: Precision, places: list[int]) -> tuple[list[str], list[str]]:
    """The sentences on the standard errors about a guess, and one if they are all large."""
    shares, figures = found.relative(), []
    shown, rest = _split(places, shares)
    for j in shown:
        name, value, error = found.names[j], found.values[j], found.errors[j]
        if np.isinf(error):
            figures.append(f"{name} cannot be told from these readings.")
            continue
        lower, upper = apart(value + special.ndtri([0.05, 0.95]) * error)
        size = f"relative standard error of {shares[j]:.1%}" if value else f"standard error of {number(error)}"
        rough = " (rough)" * bool(found.is_rough[j])
        figures.append(f"{name} will have a {size}: a 90% interval of about [{lower}, {upper}]{rough}.")
    if found.first_order is not None:
        figures[0] = f"By the exact Fisher matrix, {figures[0]}"
    if known := [j for j in rest if np.isfinite(shares[j])]:
        figures.append(f"Another {len(known)} will have {_range(shares[known])}.")
    if lost := [found.names[j] for j in rest if np.isinf(found.errors[j])]:
        figures.append(f"{series(lost)} cannot be told from these readings.")
    is_little = all(np.isinf(found.errors[j]) or (found.values[j] and shares[j] > _VAGUE) for j in places)
    return figures, [f"This plan will teach little: no relative standard error falls below {_VAGUE:.0%}."] * is_little


def decided(result: Result) -> tuple[list[str], list[str]]:
    """The sentences on a decision, and one if the readings will hardly bear on it."""
    known, error = result.diagnostics, f" ± {number(result.stderr, 2)}" * bool(result.stderr)
    figures = [
        f"Today “{known['best now']}” is the best option, with an expected payoff of {number(known['payoff now'], 4)}.",
        f"Deciding after the readings gains {number(result.value)}{error} on average, where perfect information would "
        f"gain {number(known['perfect information'])}. They change the choice with a chance of "
        f"{percent(known['chance of a change'])}.",
    ]
    little = f"This plan will hardly help the decision: it gains under {_WORTHLESS:.0%} of what certainty would."
    return figures, [little] * (result.value < _WORTHLESS * known["perfect information"])


def discriminated(entropy: float, gain: float) -> tuple[list[str], list[str]]:
    """The same for rival models. The geometric mean of the true one's probability grows by exp(gain)."""
    after = np.exp(min(gain - entropy, 0))
    figure = (
        f"The readings are expected to raise the probability of the true model from {percent(np.exp(-entropy))} to "
        f"{'over 99%' if after > 0.99 else percent(after)}, as a geometric mean over models and outcomes."
    )
    little = [
        "This plan will hardly tell the models apart.",
        "Offer a sensor or an input under which they differ more.",
    ]
    return [figure], little * (gain < _WORTHLESS * entropy)


def priced(result: Result) -> str:
    """The sentence on a result of `smallest`."""
    return f"This design costs {number(result.value, 6)}. {result.diagnostics.get('reached', '')}".strip()


def _split(places: list[int], shares: Array) -> tuple[list[int], list[int]]:
    """Those that get a sentence, and the rest. Of many, they are the three best known."""
    if len(places) <= _SHOWN:
        return places, []
    order = sorted(places, key=lambda j: shares[j])
    return order[:3], order[3:]


def _range(shares: Array) -> str:
    return " to ".join(dict.fromkeys([percent(shares.min()), percent(shares.max())]))
