"""What the data so far determine, and what they leave open."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import PyOEDWarning, SimulationError
from pyoed.evaluate.fisher import fisher_information
from pyoed.inference.combinations import products, sums
from pyoed.inference.data_fit import DataFit, data_fit
from pyoed.inference.posterior import FEW
from pyoed.probability.links import Interval, Quantile
from pyoed.probability.prior import ContinuousPrior, Prior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values

WELL, ROUGHLY, OPEN = "determined", "roughly determined", "open"
FACTORS = 2.0, 10.0
"""The ratios of an interval's ends up to which a quantity is determined, and roughly determined."""
_SAMPLES, _SHARES = 2048, [0.5, 0.05, 0.95]
_WIDTH = 2 * 1.645  # of a normal's central 90%
_UNMOVED = 0.8  # the share of the prior's interval from which the data count as saying nothing
_NEAR = 0.1  # the share of its interval within which the 2% quantile counts as reaching a bound


@dataclass(frozen=True, repr=False)
class Check:
    """The state of knowledge. Intervals hold the central 90% of the posterior.

    Attributes:
        data: the fit to the measurements, or None if there are none.
        intervals: by name, the `kind` ("target" or "parameter"), `median`, `lower`, `upper`, `verdict`, and the `bound`
            that it reaches: "lower", "upper", "both" or "".
        combinations: by formula, the same for products and sums that are known far better than their members.
        findings: what is left open, in sentences.
        cautions: why all this may not hold.
    """

    posterior: Prior
    data: DataFit | None
    intervals: pd.DataFrame
    combinations: pd.DataFrame
    findings: list[str]
    cautions: list[str]

    @property
    def fit(self) -> pd.DataFrame | None:
        """The residuals' statistics, by sensor and experiment."""
        return self.data.groups if self.data else None

    @property
    def residuals(self) -> pd.DataFrame | None:
        """Each measurement, with its fitted value and its residual in standard deviations."""
        return self.data.residuals if self.data else None

    @property
    def headline(self) -> str:
        verdicts = self.intervals.loc[self.intervals["kind"] == "parameter", "verdict"]
        tally = ", ".join(f"{count} {word}" for word in (WELL, ROUGHLY, OPEN) if (count := (verdicts == word).sum()))
        words = [f"Parameters: {tally}."]
        if getattr(self.posterior, "effective_samples", np.inf) < FEW or getattr(self.posterior, "unconverged", ()):
            words.insert(0, "The sampling has not converged, so the intervals are probably too narrow.")
        if self.data is None:
            return " ".join(["There are no data, so this is the prior.", *words])
        poor, count = (self.data.groups["verdict"] != "fits").sum(), len(self.data.residuals)
        fit = f"fits {poor} of the {len(self.data.groups)} series poorly" if poor else f"fits the {count} measurements"
        doubt = ", but see the warnings on its residuals" if self.data.cautions and not poor else ""
        return " ".join([f"The model {fit}{doubt}.", *words])

    def __repr__(self) -> str:
        table = self.intervals.drop(columns="kind").rename_axis(None).to_string(float_format="{:.3g}".format)
        return "\n".join(
            [self.headline, "", "Medians and 90% intervals:", table, *[""] * bool(self.findings), *self.findings]
        )


def check_posterior(
    problem: Problem, design: Design, data: Any, posterior: Prior, asked: Problem | None, *, seed: int, engine: str
) -> Check:
    """Judge the `posterior` that the `data`, if any, give under the problem's prior.

    The targets of the problem `asked`, which has the same parameters, get intervals too.
    """
    posterior, prior = posterior.reordered(problem.model.parameters), problem.ordered_prior
    samples, before = posterior.sample(_SAMPLES, seed), prior.sample(_SAMPLES, seed)
    fit = None if data is None else data_fit(problem, design, data, posterior, seed=seed, engine=engine)
    said = [*getattr(posterior, "cautions", ()), *(fit.cautions if fit else ())]
    # The sampling has warned of the same misfit, with the figure at its own best point.
    cautions = list({re.sub(r"(?<= )[\d.]+(?=[ ,])", "", text): text for text in said}.values())
    unknown = np.ptp(before, axis=0) > 0
    names = list(samples.columns[unknown] if unknown.any() else samples.columns)
    bounds = _bounds(prior)
    rows = {name: _judged(samples[name], before[name] if fit else None, bounds.get(name)) for name in names}
    positive = [name for name in names if (samples[name] > 0).all()]
    logs, findings = np.log(samples[positive].to_numpy()), list[str]()
    covariance = np.atleast_2d(np.cov(logs.T)) if positive else np.zeros((0, 0))
    found = sums(samples[positive].to_numpy())
    if fit and positive and getattr(posterior, "effective_samples", np.inf) < FEW:
        found, covariance = [], _linearised(problem, design, fit, before[positive], engine)
        for name, spread in zip(positive, np.sqrt(np.diag(covariance)), strict=True):
            rows[name]["verdict"] = max(
                rows[name]["verdict"], _verdict(_WIDTH * spread), key=(WELL, ROUGHLY, OPEN).index
            )
        cautions.append(
            "Since the chains are short, the verdicts and the combinations also rest on the Fisher matrix at the best "
            "fit. A parameter may thus be called open although the interval of its samples is narrow."
        )
    found += [each for each in products(covariance) if all(each.members != other.members for other in found)]
    combined = {}
    for each in found:
        combined[formula := each.formula(positive)] = row = _judged(each.values(samples[positive].to_numpy()))
        known = f"{row['median']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
        findings.append(
            f"The {each.kind} {formula} is known far better than its members, but not well: {known}."
            if row["verdict"] == OPEN
            else f"Only the {each.kind} {formula} is {row['verdict']}, and not its members: {known}."
        )
    explained = {positive[index] for each in found for index in each.members}
    findings += [text for name in names for text in _at_bounds(name, rows[name], bounds.get(name))]
    rest = [name for name, row in rows.items() if row["verdict"] == OPEN and not row["bound"] and name not in explained]
    findings += [f"The data leave {', '.join(rest)} open."] * bool(rest)
    targets = {} if asked is None else _targets(asked, samples, engine, cautions)
    intervals = [_table(targets).assign(kind="target")] * bool(targets) + [_table(rows).assign(kind="parameter")]
    table = pd.concat(intervals)[["kind", *_table({}).columns]]
    return Check(posterior, fit, table, _table(combined).drop(columns="bound"), findings, list(dict.fromkeys(cautions)))


def _table(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        rows.values(), pd.Index(list(rows), name="name"), ["median", "lower", "upper", "verdict", "bound"]
    )


def _targets(asked: Problem, samples: pd.DataFrame, engine: str, cautions: list[str]) -> dict[str, dict[str, Any]]:
    """The rows of the targets that are not just parameters. Adds to the `cautions` where some have no value."""
    distinct, which = np.unique(samples[asked.model.parameters].to_numpy(), axis=0, return_inverse=True)
    values, rows = target_values(Simulator(asked, engine), distinct, strict=False)[which.ravel()], {}
    for (name, quantity), own in zip(asked.targets.items(), values.T, strict=False):
        if not (finite := np.isfinite(own)).any():
            raise SimulationError(f"The target {name!r} has no finite value. Check its formula and its time.")
        if not finite.all():
            cautions.append(f"{name!r} has no value for {1 - finite.mean():.1%} of the samples, which are left out.")
        if not (isinstance(quantity, str) and quantity == name):
            rows[name] = _judged(own[finite])
    return rows


def _bounds(prior: Prior) -> dict[str, Array]:
    """The ends of the support of each parameter whose prior has any, or else far quantiles."""
    links = prior.components[0].links if isinstance(prior, ContinuousPrior) and len(prior.components) == 1 else ()
    pairs = zip(prior.names, links, strict=False)
    return {name: link.forward(np.array([-8.0, 8.0])) for name, link in pairs if isinstance(link, Interval | Quantile)}


def _verdict(log_ratio: float) -> str:
    return WELL if log_ratio <= np.log(FACTORS[0]) else ROUGHLY if log_ratio <= np.log(FACTORS[1]) else OPEN


def _judged(values: Any, before: Any = None, bounds: Array | None = None) -> dict[str, Any]:
    """A row of `Check.intervals`, from samples of the posterior and, for a parameter, of the prior."""
    median, lower, upper = np.quantile(values, _SHARES)
    verdict = _verdict(abs(np.log(upper / lower))) if lower * upper > 0 else WELL if lower == upper else OPEN
    is_skewed = before is not None and np.min(before) > 0 < np.min(values) and np.median(before) < np.mean(before) / 1.5
    scaled = np.log if is_skewed else np.asarray
    width, reached = np.ptp(scaled([lower, upper])), ""
    if before is not None and (room := np.ptp(scaled(np.quantile(before, _SHARES[1:])))) > 0:
        is_near_zero = lower <= 0 <= upper and width < room / FACTORS[1]  # no ratio of its ends can say so
        verdict = OPEN if width > _UNMOVED * room else ROUGHLY if is_near_zero else verdict
    if bounds is not None and not (is_skewed and bounds[0] <= 0):
        near = np.abs(scaled(np.quantile(values, [0.02, 0.98])) - scaled(bounds)) < _NEAR * width
        reached = "both" if near.all() else "lower" if near[0] else "upper" if near[1] else ""
    return {"median": median, "lower": lower, "upper": upper, "verdict": verdict, "bound": reached}


def _at_bounds(name: str, row: dict[str, Any], bounds: Array | None) -> Iterator[str]:
    side = row["bound"]
    if bounds is not None and side == "both":
        yield f"The data do not narrow {name}: it reaches both its bounds, {bounds[0]:.3g} and {bounds[1]:.3g}."
    elif bounds is not None and side:
        bound, other = (
            (bounds[0], f"below {row['upper']:.3g}") if side == "lower" else (bounds[1], f"above {row['lower']:.3g}")
        )
        yield (
            f"{name} presses against its {side} bound of {bound:.3g}. If that is no law of nature, widen it."
            if row["verdict"] == WELL
            else f"The data give {name} no {side} limit: it is {other}, and reaches its bound of {bound:.3g}."
        )


def _linearised(problem: Problem, design: Design, fit: DataFit, before: pd.DataFrame, engine: str) -> Array:
    """Laplace's covariance of the logarithms of the parameters that `before`, samples of the prior, has."""
    read = fit.residuals[["experiment"] * bool(problem.parts) + ["time", "sensor"]]
    owners = {label: name for name, sensor in problem.columns for label in sensor.labels(name)}
    run = Design(problem.experiment_set.matched(design).controls, read.assign(sensor=read["sensor"].map(owners)))
    with warnings.catch_warnings(action="ignore", category=PyOEDWarning):
        point = problem.replace(prior=fit.best, reference=None)
        matrix = fisher_information(point, run, engine=engine).loc[before.columns, before.columns].to_numpy()
    values = np.array([fit.best[name] for name in before])
    spreads = np.where(before.min() > 0, np.log(before.abs()).std(), before.std() / values)
    scaled = matrix * np.outer(values * spreads, values * spreads)
    sizes, axes = np.linalg.eigh(scaled)
    return np.outer(spreads, spreads) * ((axes / (1 + np.maximum(sizes, 0))) @ axes.T)
