"""Which parameters a design will pin down, and which it will not."""

import warnings
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.errors import SimulationError
from pyoed.evaluate.fisher import fisher_information
from pyoed.numerics.deadline import Deadline
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.rivals import Rivals
from pyoed.problem.sampling import generator
from pyoed.report.markup import Markup, bar, joined, number, table, tag
from pyoed.report.worth import Gain
from pyoed.simulation.effort import Effort
from pyoed.simulation.scope import names_of, unknown_parameters
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_jacobian, target_values

_WELL, _PARTLY = 0.5, 0.9  # the share of the spread that is left
_VERDICTS = {"well": "learnt well", "partly": "learnt in part", "not": "not learnt"}


class Forecast(NamedTuple):
    """The targets, and then the uncertain parameters."""

    names: list[str]
    now: Array  # [3, names]: the prior's 5%, 50% and 95%
    left: Array  # [draws, names]: the standard deviation after the readings, as a share of that before
    gain: float  # of the linearised model, about all parameters


def forecast(problem: Problem, design: Design, deadline: Deadline, seed: int, engine: str) -> Forecast:
    """The model is linearised at each of some draws, under a normal prior with the covariance of the real one."""
    simulator, unknown = Simulator(problem, engine), unknown_parameters(problem.belief)
    points, masses = problem.belief.summary_points
    now = np.quantile(points[:, unknown], [0.05, 0.5, 0.95], axis=0, weights=masses, method="inverted_cdf")
    logarithmic, root = _spread(points[:, unknown], masses)
    count = Effort.of(simulator).afford(32, 8, 40, slopes=True)
    left, gains, failure = list[Array](), list[float](), None
    for point in problem.belief.draw(count, generator(seed)):
        if deadline.stopped and len(left) >= 2:
            break
        steps = np.where(logarithmic, point[unknown], 1)[:, None] * root  # of the parameters, by standard normal
        try:
            values = dict(zip(problem.model.parameters, point, strict=True))
            matrix = fisher_information(problem, design, values, engine=engine).to_numpy()
        except SimulationError as error:
            failure = error
            continue
        slopes = steps
        if problem.targets:
            slopes = np.vstack([target_jacobian(simulator, point[None], strict=False)[0][:, unknown] @ steps, steps])
        information, axes = np.linalg.eigh(steps.T @ matrix @ steps)
        narrowing, parts = 1 + np.maximum(information, 0), (slopes @ axes) ** 2
        with np.errstate(invalid="ignore"):
            left.append(np.sqrt((parts / narrowing).sum(axis=1) / parts.sum(axis=1)))
        gains.append(np.log(narrowing).sum() / 2)
    if failure and not left:
        raise failure
    if problem.targets:
        draws = problem.belief.draw(Effort.of(simulator).band_draws, generator(seed))
        now = np.hstack([np.nanquantile(target_values(simulator, draws, strict=False), [0.05, 0.5, 0.95], axis=0), now])
    return Forecast([*problem.targets, *names_of(problem, unknown)], now, np.array(left), float(np.mean(gains)))


def _spread(points: Array, masses: Array) -> tuple[Mask, Array]:
    """Which parameters are more symmetric as logarithms, and a root of the covariance on those scales."""

    def skew(values: Array) -> Array:
        centred = values - masses @ values
        return np.abs(masses @ centred**3) / (masses @ centred**2) ** 1.5

    with np.errstate(all="ignore"):
        logarithmic = (points.min(axis=0) > 0) & (skew(np.log(points)) < skew(points))
        scaled = np.where(logarithmic, np.log(points), points)
    centred = scaled - masses @ scaled
    sizes = np.sqrt(masses @ centred**2)
    standard = centred / np.where(sizes > 0, sizes, 1)
    spread, axes = np.linalg.eigh((masses * standard.T) @ standard)
    return logarithmic, sizes[:, None] * axes * np.sqrt(np.maximum(spread, 0))


def section(problem: Problem, found: Forecast, gain: Gain | None) -> Markup:
    """`gain` is the true one, against which the linear approximation is checked."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, middle, high = np.nan_to_num(np.nanquantile(found.left, [0.1, 0.5, 0.9], axis=0), nan=1.0)
    rows, kinds = [], np.select([middle <= _WELL, middle <= _PARTLY], ["well", "partly"], "not")
    for j, name in enumerate(found.names):
        lower, median, upper = _apart(found.now[:, j])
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
    if gain and not problem.targets and abs(found.gain - gain.value) > max(0.7, 0.25 * gain.value, 2 * gain.stderr):
        side = "hopeful" if found.gain > gain.value else "cautious"
        text = (
            f"Take these figures as rough. They rest on a linear approximation, which gives a gain of {found.gain:.3g} "
            f"nats where the real one is {gain.value:.3g}, so they may be too {side}."
        )
        parts.insert(0, tag("p", text, kind="caution"))
    text = (
        "“Known now” is the median and the central 90%. “Uncertainty left” is the standard deviation after the "
        "experiment as a share of today's; for a skewed parameter, that of its logarithm. It comes from the model "
        f"linearised at {len(found.left)} plausible sets of parameters: their median, then the range of the middle "
        f"80%. Up to {_WELL:.0%} counts as learnt well, and above {_PARTLY:.0%} as not learnt. Readings "
        "can pin down a combination of parameters, such as a ratio, and yet none of them alone."
    )
    return joined([*parts, tag("p", text, kind="aside")])


def guess_section(problem: Problem, design: Design, engine: str) -> Markup:
    """Without a spread to narrow, the standard errors at the guess."""
    errors = fisher_information(problem, design, engine=engine).standard_errors
    guesses, rows = dict(zip(problem.model.parameters, problem.reference_point, strict=True)), []
    for name, error in errors.items():
        share = error / abs(guesses[name]) if guesses[name] else np.inf
        shown = joined([number(error), " ", tag("small", _percent(share) if np.isfinite(share) else "")])
        verdict = _badge("well" if share <= 0.25 else "partly" if share <= 1 else "not")
        if np.isinf(error):
            shown = joined(["cannot be told from these readings"])
        rows.append([name, number(guesses[name]), shown, verdict if guesses[name] or np.isinf(error) else ""])
    text = (
        "The standard errors are those of the Fisher matrix, and hold if the guess is near the truth. Up to 25% of the "
        "value counts as learnt well, and above 100% as not learnt."
    )
    return joined([table(["Parameter", "Guess", "Standard error", ""], rows, "learnt"), tag("p", text, kind="aside")])


def rivals_section(problem: Rivals, gain: Gain | None) -> Markup:
    """The gain is the mean rise in the logarithm of the true model's probability."""
    weights, entropy = problem.weights, problem.prior.entropy
    parts = [
        table(["Model", "Probability now", ""], ([name, _percent(p), bar(p)] for name, p in weights.items()), "gains")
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


def _apart(values: Array) -> list[str]:
    """With enough digits to show a narrow range."""
    digits = 2 + np.log10(np.abs(values).max() / np.ptp(values)) if np.ptp(values) > 0 else 3
    return [number(value, int(np.clip(digits + 0.5, 3, 12))) for value in values]


def _badge(kind: str) -> Markup:
    return tag("span", _VERDICTS[kind], kind=f"badge {kind}")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{number(100 * share, 1)}%"
