"""What the design gains, beside evenly spaced readings."""

import ast
import math
import warnings
from contextlib import suppress
from typing import NamedTuple

from pyoed.errors import PyOEDError, PyOEDWarning
from pyoed.evaluate.even import even_design
from pyoed.evaluate.gain import gain_until
from pyoed.evaluate.score import score
from pyoed.numerics.deadline import Deadline
from pyoed.problem.criteria import Criterion, as_criterion
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result, stop_note
from pyoed.problem.subjects import typical_of
from pyoed.report.markup import Markup, bar, joined, number, table, tag
from pyoed.simulation.independence import dependence
from pyoed.simulation.simulator import Simulator
from pyoed.utilities.variance import Variance

MEANINGS = {
    "a": "the sum of the estimates' variances (A-optimality); smaller is better",
    "d": "the log determinant of the Fisher matrix (D-optimality); larger is better",
    "e": "the least eigenvalue of the Fisher matrix (E-optimality); larger is better",
    "variance": "the sum of the variances that are expected to remain; smaller is better",
    "decision": "the payoff that is gained, on average, by deciding after the readings; larger is better",
}
_OURS, _EVEN = "This design", "Even spacing"


class Gain(NamedTuple):
    value: float
    stderr: float

    @property
    def is_rough(self) -> bool:
        return not self.stderr <= max(0.05, 0.03 * self.value)


class Comparison(NamedTuple):
    gains: dict[str, Gain]  # by the design's name
    scores: dict[str, float]  # under a criterion other than the gain
    criterion: str
    even_breaks: list[str]

    @property
    def gain(self) -> Gain | None:
        return self.gains.get(_OURS)


def measure(
    problem: Problem, design: Design, result: Result | None, deadline: Deadline, seed: int, engine: str
) -> Comparison:
    """The gain and criterion of the design and of even spacing. The search's own gain is reused unless rough."""
    designs = {_OURS: design, _EVEN: even_design(problem)}
    result = None if result and result.criterion == "cost" else result
    label = result.criterion if result else "d" if problem.is_point_guess else "eig"
    gains, scores = dict[str, Gain](), dict[str, float]()
    is_known = result is not None and result.design == design and math.isfinite(result.value)
    if result and is_known and label.partition("(")[0] == "eig":
        gains[_OURS] = Gain(result.value, result.stderr)
    elif result and is_known:
        scores[_OURS] = result.value
    criterion, said = _criterion(label), set(str(result.diagnostics.get("warnings", "") if result else "").splitlines())
    has_gain = not problem.is_point_guess and (
        problem.has_rivals or bool(gains) or not dependence(Simulator(typical_of(problem), engine))
    )
    for place, (name, each) in enumerate(designs.items()):
        if name == _EVEN and each == design:
            gains |= {name: gains[_OURS]} if _OURS in gains else {}
            scores |= {name: scores[_OURS]} if _OURS in scores else {}
            break
        try:
            if criterion is not None and name not in scores and not deadline.stopped:
                scores[name] = score(problem, each, criterion, engine=engine)
            known = gains.get(name, Gain(0, math.inf))
            if has_gain and known.is_rough and not deadline.stopped:
                precision = max([0.03, *(0.015 * gain.value for gain in gains.values() if not gain.is_rough)])
                found = gain_until(deadline.share(1 / (2 - place)), problem, each, seed, precision, engine, None)
                if found.stderr < known.stderr:
                    gains[name] = Gain(found.value, found.stderr)
                    better = f"the search's gain of {known.value:.3g} nats was rough, so it is estimated anew here."
                    for note in [better] * (known.stderr < math.inf) + found.cautions:
                        if note not in said:
                            warnings.warn(f"{name}: {note}", PyOEDWarning, stacklevel=1)
                        said.add(note)
        except PyOEDError as error:
            warnings.warn(f"{name} could not be judged. {error}", PyOEDWarning, stacklevel=1)
    if deadline.stopped and len(gains) < 2 and len(scores) < 2:
        text = f"This page lacks the comparison with even spacing. {stop_note(deadline.stopped)}"
        warnings.warn(text, PyOEDWarning, stacklevel=1)
    is_compared = _EVEN in gains or _EVEN in scores
    return Comparison(gains, scores, label, problem.violations(designs[_EVEN]) if is_compared else [])


def _criterion(label: str) -> Criterion | Variance | None:
    """The criterion behind a result's label, unless it is the gain, or has options that the label does not hold."""
    name, _, options = label.partition("(")
    with suppress(ValueError, SyntaxError, TypeError):
        pairs = (option.split("=") for option in options.removesuffix(")").split(", ") if option)
        arguments = {key: ast.literal_eval(value) for key, value in pairs}
        criterion = Variance(**arguments) if name == "variance" else as_criterion(name).replace(**arguments)
        return None if name == "eig" else criterion
    return None


def section(problem: Problem, comparison: Comparison) -> Markup:
    parts = []
    if comparison.gains:
        top = max(gain.value for gain in comparison.gains.values()) or 1
        rows = [
            [name, f"{gain.value:.2f} ± {max(gain.stderr, 0.01):.2f}", bar(gain.value / top, "even" * (name == _EVEN))]
            for name, gain in comparison.gains.items()
        ]
        about = f" about {', '.join(problem.targets)}" if problem.targets else ""
        about = " about which model is true" if problem.has_rivals else about
        parts += [tag("p", _verdict(comparison.gains)), table(["", "Gain (nats)", ""], rows, "gains")]
        text = f"The gain is the information{about} that the readings are expected to bring, ± its standard error. "
        parts.append(tag("p", text, "Each 0.69 nats halves what remains possible.", kind="aside"))
    if comparison.scores:
        meaning = MEANINGS.get(comparison.criterion.partition("(")[0], "an approximation of the gain, in nats")
        parts.append(tag("p", "The criterion ", tag("b", comparison.criterion), f" is {meaning}."))
        rows = [
            [name, number(value, 4) if math.isfinite(value) else "none"] for name, value in comparison.scores.items()
        ]
        parts.append(table(["", comparison.criterion], rows, "scores"))
        if comparison.gains and comparison.criterion.startswith(("variance", "decision")):
            parts.append(tag("p", "The design was chosen for this criterion, and not for the gain in nats."))
    if _EVEN in comparison.gains or _EVEN in comparison.scores:
        text = "Even spacing spends the same budget on the sensors in turn, at evenly spaced times"
        text += ", with each input in the middle of its range." if problem.model.controls else "."
        text += f" It breaks {', '.join(comparison.even_breaks)}." if comparison.even_breaks else ""
        parts.append(tag("p", text, kind="aside"))
    return joined(parts)


def _verdict(gains: dict[str, Gain]) -> str:
    if len(gains) < 2:
        return ""
    ours, even = gains[_OURS], gains[_EVEN]
    lead = ours.value - even.value
    if abs(lead) <= max(2 * math.hypot(ours.stderr, even.stderr), 0.005):
        return "The difference from even spacing lies within the error of the estimates."
    return f"This design gains {abs(lead):.2f} nats {'more' if lead > 0 else 'less'} than even spacing."
