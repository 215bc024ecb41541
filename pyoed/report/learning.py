"""Which parameters a design will pin down, and which it will not."""

import numpy as np

from pyoed.problem.problem import Problem
from pyoed.problem.rivals import RivalPrior
from pyoed.report.forecast import Narrowing, Precision
from pyoed.report.markup import Markup, apart, bar, joined, number, percent, table, tag

WELL, _PARTLY = 0.5, 0.9  # the share of the spread that is left
SHARP = 0.25  # a relative standard error that counts as learnt well
_VERDICTS = {"well": "learnt well", "partly": "learnt in part", "not": "not learnt", "rough": "too rough to judge"}


def section(problem: Problem, found: Narrowing) -> Markup:
    """The tables of how much uncertainty is left."""
    low, middle, high = found.left
    kinds = np.select([found.is_rough, middle <= WELL, middle <= _PARTLY], ["rough", "well", "partly"], "not")
    rows = []
    for j, name in enumerate(found.names):
        lower, median, upper = apart(found.now[:, j])
        now = joined([median, " ", tag("small", f"{lower} to {upper}")])
        ends = percent(low[j]), percent(high[j])
        left = [percent(middle[j]), " ", tag("small", " to ".join(ends) if ends[0] != ends[1] else "")]
        rows.append([name, now, joined([bar(middle[j], kinds[j]), *left]), _badge(kinds[j])])
    count, parts = len(problem.targets), []
    for heading, first, last in (("Target", 0, count), ("Parameter", count, len(rows))):
        if order := sorted(range(first, last), key=lambda j: middle[j]):
            tally = [(np.sum(kinds[order] == kind), words) for kind, words in _VERDICTS.items()]
            parts.append(tag("p", f"{heading}s: ", ", ".join(f"{n} {words}" for n, words in tally if n), "."))
            parts.append(table([heading, "Known now", "Uncertainty left", ""], (rows[j] for j in order), "learnt"))
    text = (
        f"“Known now” is the {'mean' if problem.is_population else 'median'} and the central 90%. "
        "“Uncertainty left” is the standard deviation after the experiment as a share of today's"
        f"{'; for a skewed parameter, that of its logarithm' * (not problem.is_population)}. {found.method} "
        f"Up to {WELL:.0%} "
        f"counts as learnt well, and above {_PARTLY:.0%} as not learnt. Readings can pin down a combination of "
        "parameters, such as a ratio, and yet none of them alone."
    )
    return joined([*parts, tag("p", text, kind="aside")])


def precision_section(problem: Problem, found: Precision) -> Markup:
    """The tables of the Fisher matrix's standard errors. A population's have those of first order beside them."""
    shares, rows = found.relative(), []
    kinds = np.select(
        [np.isinf(found.errors), found.is_rough, shares <= SHARP, shares <= 1],
        ["not", "rough", "well", "partly"],
        "not",
    )
    columns = [found.errors] + ([] if found.first_order is None else [found.first_order])
    for j, name in enumerate(found.names):
        cells = [_error(errors[j], found.relative(errors)[j]) for errors in columns]
        has_verdict = problem.is_point_guess and (found.values[j] or np.isinf(found.errors[j]))
        rows.append([name, number(found.values[j]), *cells, _badge(kinds[j]) if has_verdict else ""])
    count, errors = len(problem.targets), ["Standard error"] + ["To first order"] * (len(columns) - 1)
    kind = "learnt" + " both" * (len(columns) > 1)
    tables = [
        table([heading, "Guess" if problem.is_point_guess else "Reference", *errors, ""], own, kind)
        for heading, own in (("Target", rows[:count]), ("Parameter", rows[count:]))
        if own
    ]
    matrix = "Fisher matrix" if len(columns) == 1 else "exact Fisher matrix, from simulated subjects"
    text = f"The standard errors, each followed by the relative one, are those of the {matrix}. "
    text += "The first-order ones linearise the model in the random effects. " * (len(columns) > 1)
    text += (
        f"They hold if the guess is near the truth. Up to {SHARP:.0%} of the value counts as learnt well, and above "
        "100% as not learnt."
        if problem.is_point_guess
        else "They are those of the new readings alone, without the prior."
    )
    return joined([*tables, tag("p", text, kind="aside")])


def _error(error: float, share: float) -> Markup:
    if np.isinf(error):
        return joined(["cannot be told from these readings"])
    return joined([number(error), " ", tag("small", percent(share) if np.isfinite(share) else "")])


def rivals_section(prior: RivalPrior) -> Markup:
    """The models' probabilities now."""
    rows = ([name, percent(p), bar(p)] for name, p in prior.probabilities.items())
    text = (
        f"Certainty would be a gain of {prior.entropy:.2f} nats. The design serves only to tell these models apart. It "
        "cannot show that the best of them is right."
    )
    return joined([table(["Model", "Probability now", ""], rows, "models"), tag("p", text, kind="aside")])


def _badge(kind: str) -> Markup:
    return tag("span", _VERDICTS[kind], kind=f"badge {kind}")
