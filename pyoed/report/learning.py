"""Which parameters a design will pin down, and which it will not."""

from collections.abc import Iterable

import numpy as np

from pyoed.arrays import Array
from pyoed.evaluate.fisher import fisher_information
from pyoed.numerics.delta_method import delta_variances
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.rivals import RivalPrior
from pyoed.report.forecast import Narrowing
from pyoed.report.gains import Gain
from pyoed.report.markup import Markup, apart, bar, joined, number, table, tag
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values

_WELL, _PARTLY = 0.5, 0.9  # the share of the spread that is left
_VERDICTS = {"well": "learnt well", "partly": "learnt in part", "not": "not learnt", "rough": "too rough to judge"}


def section(problem: Problem, found: Narrowing) -> Markup:
    """The tables of how much uncertainty is left."""
    low, middle, high = found.left
    rows, kinds = [], np.select([middle <= _WELL, middle <= _PARTLY], ["well", "partly"], "not")
    if rough := getattr(problem.prior, "unconverged", ()):  # and so may be any target that is no parameter
        is_rough = [name in rough or name not in problem.model.parameters for name in found.names]
        kinds = np.where(is_rough, "rough", kinds)
    for j, name in enumerate(found.names):
        lower, median, upper = apart(found.now[:, j])
        now = joined([median, " ", tag("small", f"{lower} to {upper}")])
        ends = _percent(low[j]), _percent(high[j])
        left = [_percent(middle[j]), " ", tag("small", " to ".join(ends) if ends[0] != ends[1] else "")]
        rows.append([name, now, joined([bar(middle[j], kinds[j]), *left]), _badge(kinds[j])])
    count, parts = len(problem.targets), []
    for heading, first, last in (("Target", 0, count), ("Parameter", count, len(rows))):
        if order := sorted(range(first, last), key=lambda j: middle[j]):
            tally = [(np.sum(kinds[order] == kind), words) for kind, words in _VERDICTS.items()]
            parts.append(tag("p", f"{heading}s: ", ", ".join(f"{n} {words}" for n, words in tally if n), "."))
            parts.append(table([heading, "Known now", "Uncertainty left", ""], (rows[j] for j in order), "learnt"))
    method = f"It is the median over {found.outcomes} simulated outcomes, followed by the range of the middle 80%."
    parts = [*(tag("p", note, kind="caution") for note in found.notes), *parts]
    text = (
        "“Known now” is the median and the central 90%. “Uncertainty left” is the standard deviation after the "
        f"experiment as a share of today's; for a skewed parameter, that of its logarithm. {method} Up to {_WELL:.0%} "
        f"counts as learnt well, and above {_PARTLY:.0%} as not learnt. Readings can pin down a combination of "
        "parameters, such as a ratio, and yet none of them alone."
    )
    return joined([*parts, tag("p", text, kind="aside")])


def guess_section(problem: Problem, design: Design, engine: str) -> Markup:
    """For a point guess, the tables of the standard errors from the Fisher matrix."""
    matrix, point = fisher_information(problem, design, engine=engine), problem.reference_point
    tables = [_errors_table("Parameter", matrix.index, point, matrix.standard_errors)]
    if problem.targets:
        simulator = Simulator(problem, engine)
        values, slopes = target_values(simulator, point[None])[0], target_jacobian(simulator, point[None])[0]
        tables.insert(
            0, _errors_table("Target", problem.targets, values, np.sqrt(delta_variances(matrix.to_numpy(), slopes)))
        )
    text = (
        "The standard errors are those of the Fisher matrix, and hold if the guess is near the truth. Up to 25% of the "
        "value counts as learnt well, and above 100% as not learnt."
    )
    return joined([*tables, tag("p", text, kind="aside")])


def _errors_table(heading: str, names: Iterable[str], guesses: Array, errors: Iterable[float]) -> Markup:
    rows = []
    for name, guess, error in zip(names, guesses, errors, strict=True):
        share = error / abs(guess) if guess else np.inf
        shown = joined([number(error), " ", tag("small", _percent(share) if np.isfinite(share) else "")])
        verdict = _badge("well" if share <= 0.25 else "partly" if share <= 1 else "not")
        if np.isinf(error):
            shown = joined(["cannot be told from these readings"])
        rows.append([name, number(guess), shown, verdict if guess or np.isinf(error) else ""])
    return table([heading, "Guess", "Standard error", ""], rows, "learnt")


def rivals_section(prior: RivalPrior, gain: Gain | None) -> Markup:
    """The models' probabilities, and the true one's expected rise: its geometric mean grows by exp(gain)."""
    weights, entropy = prior.probabilities, prior.entropy
    parts = [
        table(["Model", "Probability now", ""], ([name, _percent(p), bar(p)] for name, p in weights.items()), "models")
    ]
    if gain:
        before, after = np.exp(-entropy), np.exp(min(gain.value - entropy, 0))
        text = (
            f"The readings are expected to raise the probability of the true model from {_percent(before)} to "
            f"{'over 99%' if after > 0.99 else _percent(after)}, as a geometric mean over models and outcomes. "
            f"Certainty would be a gain of {entropy:.2f} nats."
        )
        parts.insert(0, tag("p", text))
    text = "The design serves only to tell these models apart. It cannot show that the best of them is right."
    return joined([*parts, tag("p", text, kind="aside")])


def _badge(kind: str) -> Markup:
    return tag("span", _VERDICTS[kind], kind=f"badge {kind}")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{number(100 * share, 1)}%"
