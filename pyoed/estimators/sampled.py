"""The gain under a posterior that is known by samples, with that posterior's own error.

The samples come in independent groups. The gain of the table itself is a lower bound on average, since the mutual
information is concave in the prior. With each truth's own group left out of its evidence it is an upper bound, by
Jensen's inequality. Both hold however the samples within a group are correlated. The error is the delete-a-group
jackknife's, so it is large where the groups disagree.

Where the bounds stay apart, I-MMSE integration bridges from a noise at which they meet. Its chains follow the true
posterior, the first prior times the likelihood of the earlier data, so no density is fitted to the samples.
Where the targets are some of the parameters, what is learnt of the others is taken off: see `nuisance`.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.errors import SimulationError
from pyoed.estimators import immse
from pyoed.estimators.estimate import Settings
from pyoed.estimators.gain import monte_carlo_error
from pyoed.estimators.kernels.pairwise import LikelihoodTable, spatial_order
from pyoed.estimators.nested import LARGEST_GAP, Nested
from pyoed.estimators.noise_inflation import NoiseInflation
from pyoed.estimators.nuisance import NuisanceGain
from pyoed.estimators.terms import BATCH, CHAINS, LOCAL, PILOT
from pyoed.estimators.weighted_draws import NAME as WEIGHTED
from pyoed.estimators.weighted_draws import slack, weighted_bound
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.numerics.executors import run_tasks
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.probability.random_numbers import generator, pick
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.result import InformationGain
from pyoed.problem.status import Status
from pyoed.progress import progress_bar
from pyoed.sampling.diagnostics import ENOUGH_DRAWS, between_groups_ess
from pyoed.simulation.effort import HELD, Effort
from pyoed.simulation.forward_model import TOLERATED_FAILURES, Draws, Readings, noise_uniforms, run
from pyoed.simulation.origin import Joined, Origin
from pyoed.simulation.posterior_density import PosteriorDensity
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values
from pyoed.simulation.tolerance import tighten


@dataclass(frozen=True)
class Tuning:
    experiments: int = 1024  # in a batch of nested Monte Carlo
    batches: tuple[int, int] = (4, 16)  # the fewest from which an error is told, and the most by default
    error: tuple[float, float] = (0.01, 0.004)  # the default goal of sampling: the larger of these nats and this share
    chains_error: tuple[float, float] = (0.02, 0.02)
    most_batches: int = 256  # for a given precision
    gap: tuple[float, float] = (0.08, 0.03)  # between bounds that count as met, likewise
    useless_gap: float = 0.5  # beyond which a density is fitted to the samples, if nothing else can narrow it
    largest_share: float = 0.5  # of the mass in one group
    least_rtol: float = 1e-10
    weighted_draws: int = 2048  # the most where no density can be fitted,
    weighed: int = 2**26  # and the most pairs of them times readings


TUNING = Tuning()
Batch = Callable[[int], Array]  # [groups, 3]: for each group a lower bound, a value and an upper bound


def grouped(prior: Prior) -> SamplePrior | None:
    """The prior, if it is a sample in independent groups."""
    if not isinstance(prior, SamplePrior) or prior.groups is None:
        return None
    return prior if np.bincount(prior.groups, prior.masses).max() < TUNING.largest_share else None


class GroupedTable:
    """The readings of a design at each sample, and nested Monte Carlo on those."""

    def __init__(self, readings: Readings, prior: SamplePrior, settings: Settings) -> None:
        assert prior.groups is not None
        self.readings, self.seeds = readings, (settings.seed, settings.stream)
        kept = np.arange(0, len(prior.values), 1 + len(prior.values) * len(readings.columns) // HELD)
        tighten(readings, prior.draw(16, generator(*self.seeds, PILOT)), TUNING.least_rtol)
        usable = readings.usable(prior.values[kept], rows := readings.predict(prior.values[kept]))
        kept, rows, self.left_out = kept[usable], rows[usable], int((~usable).sum())
        scales, groups = readings.noise.scale(rows), np.unique(prior.groups[kept], return_inverse=True)[1]
        order = spatial_order((rows / np.median(scales, axis=0))[:, :: 1 + rows.shape[1] // 16])
        order = order[np.argsort(groups[order], kind="stable")]
        self.nodes, self.rows, self.groups = prior.values[kept[order]], rows[order], groups[order]
        self.masses = prior.masses[kept[order]] / prior.masses[kept].sum()
        self.shares = np.bincount(self.groups, self.masses).astype(float)
        self.base = np.quantile(scales, 0.02, axis=0)
        self.inflation = NoiseInflation(readings, np.ones(len(self.base), dtype=bool), self.base)

    def truths(self, count: int, rng: np.random.Generator) -> Indices:
        """[groups, count]: samples from each group, by systematic resampling."""
        within = (np.arange(count) + rng.random((len(self.shares), 1))) / count
        return pick(self.masses, np.cumsum(self.shares)[:, None] - self.shares[:, None] * within)

    def nested(self, level: float) -> "NestedBatch":
        return NestedBatch(self, level)


class NestedBatch:
    """The jackknife's pseudo-values of the gain, under the noise of some `level` of inflation."""

    def __init__(self, table: GroupedTable, level: float) -> None:
        self.table, (self.noise, self.exposure) = table, table.inflation.at(level)
        members = table.groups == np.arange(len(table.shares))[:, None]
        self.parts = [LikelihoodTable(self.noise, (self.exposure * table.rows[m]).T, table.masses[m]) for m in members]

    def __call__(self, batch: int, stream: int = BATCH) -> Array:
        table, size = self.table, len(self.parts)
        table.readings.deadline.check()
        index = table.truths(TUNING.experiments // size, rng := generator(*table.seeds, stream, batch))
        rows = self.exposure * table.rows[index.ravel()]
        truths = Draws(table.nodes[index.ravel()], index.ravel(), np.empty((index.size, 0)))
        uniforms = noise_uniforms(len(rows), rows.shape[1], rng)
        runs = run(table.readings, truths, rows, uniforms, rng.random(rows.shape), self.noise)
        ratios = np.array([part.log_evidence(runs.values) for part in self.parts]) - runs.log_likelihood
        ratios = ratios.reshape(size, size, -1)  # [the evidence's group, the truth's group, run]
        whole = _bounds(ratios, table.shares)
        rests = (np.arange(size) != left for left in range(size))
        without = np.array([_bounds(ratios[rest][:, rest], table.shares[rest]) for rest in rests])
        return whole + (size - 1) * (without.mean(axis=0) - without)


def _bounds(ratios: Array, shares: Array) -> Array:
    """The lower bound, the value and the upper bound, from ln(a group's part of the evidence / the likelihood)."""
    shares, total = shares / shares.sum(), np.log(shares.sum())
    lower = total - special.logsumexp(ratios, axis=0)
    others = np.where(np.eye(len(shares), dtype=bool)[:, :, None], -np.inf, ratios)
    upper = total + np.log1p(-shares)[:, None] - special.logsumexp(others, axis=0)
    gaps = np.minimum(upper - lower, LARGEST_GAP)
    return np.array([shares @ each.mean(axis=1) for each in (lower, lower + gaps / 2, upper)])


class IntegralBatch:
    """Each group's estimate of I(0) - I(top), by chains that start at its samples, at stratified levels."""

    def __init__(self, table: GroupedTable, origin: Origin, top: float) -> None:
        self.table, self.prior, self.top = table, origin.prior, top
        earlier = [each.until(table.readings.deadline) for each in origin.experiments]
        self.known, self.joined = np.concatenate([each.values for each in earlier]), Joined([*earlier, table.readings])
        is_new = self.joined.columns >= len(self.known)
        self.inflation = NoiseInflation(self.joined, is_new, np.append(np.zeros(len(self.known)), table.base))
        self.chains = max(Effort.of(table.readings.simulator).chains // 2, 3)  # of each group

    def __call__(self, batch: int) -> Array:
        table, part, rng = self.table, self.prior.components[0], generator(*self.table.seeds, CHAINS, batch)
        index = rng.permuted(table.truths(self.chains, rng), axis=1)
        quantiles = ((np.arange(self.chains) + rng.random(index.shape)) / self.chains).ravel()
        nodes, rows, levels = table.nodes[index.ravel()], table.rows[index.ravel()], self.top * quantiles
        normals, (noise, exposure) = np.zeros_like(nodes), table.inflation.at(levels[:, None])
        normals[:, part.active] = part.invert(nodes).clip(-8, 8)
        truths, chance = Draws(nodes, np.zeros(len(nodes), dtype=int), normals), rng.uniform(1e-16, 1, (2, *rows.shape))
        values = run(table.readings, truths, exposure * rows, chance[0], chance[1], noise).values
        values = np.hstack([np.tile(self.known, (len(nodes), 1)), values])
        density = PosteriorDensity(self.joined, self.prior, truths.labels, values, *self.inflation.at(levels[:, None]))
        recorder = _PlainRecorder(self.inflation, density, levels)
        rates = immse.run_chains(recorder, density.geometry(normals), quantiles, immse.TUNING.chain_length, rng)
        far, near = self.top * np.reshape(rates, (2, *index.shape)).mean(axis=2)
        return _weighed(far[:, None] + np.outer(far - near, immse.EXTRAPOLATION), table.shares)


class _PlainRecorder(immse.Recorder):
    """Without the control variates, which take all rows for random. The earlier data are fixed."""

    def excess(self) -> tuple[Array, Array]:
        plain = [each._replace(stiff_first=0 * each.stiff_first, linear=0 * each.linear) for each in self.records]
        return self.inflation.excess(plain)


class NuisanceBatch:
    """Each group's estimate of -I(ν; y | t), for the `free` normals ν."""

    def __init__(self, table: GroupedTable, origin: Origin, free: Indices) -> None:
        self.table, self.gain = table, NuisanceGain(table.readings, origin, free)
        self.count = Effort.of(table.readings.simulator).afford(8, 2, 16)  # samples of each group

    def __call__(self, batch: int) -> Array:
        index = self.table.truths(self.count, rng := generator(*self.table.seeds, LOCAL, batch))
        found = self.gain.bounds(self.table.nodes[index.ravel()], rng).reshape(*index.shape, 3).mean(axis=1)
        return -_weighed(found, self.table.shares)[:, ::-1]


def _weighed(found: Array, shares: Array) -> Array:
    """The groups' results [groups, 3], shifted so that their plain mean is that by their `shares` of the mass."""
    return found + (shares - 1 / len(shares)) @ found


def _nuisances(problem: Problem, origin: Origin | None) -> Indices | None:
    """The normals of the origin's prior that the targets leave free, if the targets are parameters; else None."""
    if not problem.targets:
        return np.empty(0, dtype=int)
    names, targets = problem.ordered_prior.names, list(problem.targets.values())
    if origin is None or not all(isinstance(each, str) and each in names for each in targets):
        return None
    part, wanted = origin.prior.components[0], np.array([name in targets for name in names])
    free = part.active[~wanted[part.active]]
    return None if part.factor[np.ix_(wanted, free)].any() else free


def sampled_gain(
    otherwise: Callable[..., InformationGain],
    simulator: Simulator,
    layout: Layout,
    settings: Settings,
    precision: float | None = None,
    outer: int | None = None,
    executor: Any = None,
    progress: bool | None = False,
    deadline: Deadline | None = None,
) -> InformationGain:
    """The gain that a sample in groups gives. The other arguments are those of `estimate_gain`.

    `otherwise` serves any other prior. It also takes over where the samples do not suffice, with a density that is
    fitted to them, and then gets the posterior's error added. If the model fails under that, a lower bound is left.
    """
    arguments = simulator, layout, settings, precision, outer, executor, progress, deadline
    prior, readings = grouped(simulator.problem.ordered_prior), Readings(simulator, layout, deadline)
    if prior is None or not layout.weights.any():
        return otherwise(*arguments)
    gain, table = None, None
    with suppress(Stopped), progress_bar("Information gain", TUNING.batches[1], progress) as bar:
        table = GroupedTable(readings, prior, settings)
        batches = partial(_batches, executor=executor, deadline=readings.deadline, bar=bar)
        for found in _estimates(table, prior, settings, precision, outer, batches):
            gain = found
        readings.deadline.check()
        if gain:
            return _qualified(gain, table, prior)
    if gain:
        return replace(gain, status=Status(readings.deadline.stopped or Status.TIME_LIMIT))
    try:
        gain = otherwise(*arguments)
    except SimulationError:  # a fitted density may reach where the model fails, though no sample lies there
        if table is None or (gain := _on_samples_alone(table)) is None:
            raise
        return _qualified(gain, table, prior)
    return with_error(gain, _gaussian_error(table, gain.value)) if table and not readings.deadline.stopped else gain


@np.errstate(all="ignore")
def _on_samples_alone(table: GroupedTable) -> InformationGain | None:
    """The gain by `weighted_bound`, or None if the targets fail for the samples too."""
    simulator, rng = table.readings.simulator, generator(*table.seeds, BATCH)
    count = min(TUNING.weighted_draws, int(np.sqrt(TUNING.weighed / table.rows.shape[1])))
    index = pick(table.masses, (np.arange(count) + rng.random(count)) / count)
    targets = target_values(simulator, table.nodes[index], strict=False)[:, : len(simulator.problem.targets)]
    if (~(sound := np.isfinite(targets).all(axis=1))).sum() > 1 + TOLERATED_FAILURES * count:
        return None
    index, left_out = index[sound], table.left_out + int((~sound).sum())
    bound = weighted_bound(table.readings, table.rows[index], targets[sound], table.groups[index], rng)
    note = (
        "A smooth density about the posterior's samples reaches where the model has no solution. So the gain rests on "
        "the samples alone, and is a lower bound."
    )
    rest = bound.value, np.inf, WEIGHTED, len(index), left_out, Status.CONVERGED, (note,)
    return InformationGain.of(bound.value, bound.error, slack(bound.value), *rest)


def _qualified(gain: InformationGain, table: GroupedTable, prior: SamplePrior) -> InformationGain:
    """With a note if the posterior has not converged, and its groups disagree on the readings too."""
    if not getattr(prior, "unconverged", ()):
        return gain
    if (size := np.median(between_groups_ess(table.rows, table.masses, table.groups))) > ENOUGH_DRAWS:
        return gain
    note = (
        f"The gain rests on a posterior that has not converged, and is worth about {size:.0f} independent draws of the "
        "readings. Its error shows how far the chains disagree, but not what all have missed. Let them run longer."
    )
    return replace(gain, notes=(*gain.notes, note))


def _estimates(
    table: GroupedTable,
    prior: SamplePrior,
    settings: Settings,
    precision: float | None,
    outer: int | None,
    batches: Callable[[Batch, int, float | None], Array],
) -> Iterator[InformationGain]:
    """Ever better estimates; none if the samples do not suffice."""
    origin = prior.origin if prior.origin and prior.origin.describes(prior.names) else None
    simulator, method = table.readings.simulator, settings.method
    if method == "importance" or (free := _nuisances(simulator.problem, origin)) is None:
        return
    most = -(-outer // TUNING.experiments) if outer else TUNING.most_batches if precision else TUNING.batches[1]
    goal, nuisance = 0 if outer else precision, []
    if origin and len(free):
        if _gap((conditional := NuisanceBatch(table, origin, free))(most)) > TUNING.useless_gap:
            return
        nuisance = [batches(conditional, most, goal)]
    nested = batches(table.nested(0), most, goal)
    gain = _summarise([*nuisance, nested], f"{Nested.name} on the posterior's samples", TUNING.experiments, table)
    whole, gap = float(nested[:, :, 0].mean()), _gap(nested)
    allowed = max(TUNING.gap[0], TUNING.gap[1] * whole, 4 * settings.gap)
    is_enough = method == "nested" or (method == "auto" and gap < allowed)
    if is_enough or origin or (method == "auto" and gap < TUNING.useless_gap):
        yield gain
    if is_enough or origin is None:
        return

    def bounds_meet(level: float) -> bool:
        return _gap(table.nested(level)(0, PILOT)) < max(TUNING.gap[0], allowed / 2)

    high = next(2.0**power for power in range(9) if power == 8 or bounds_meet(2.0**power))
    chains = IntegralBatch(table, origin, immse.bisect(bounds_meet, high, 4))
    remainder = batches(table.nested(chains.top), most, goal)
    most = most if precision else Effort.of(simulator).chain_batches // 4
    integral = batches(chains, most, precision or max(TUNING.chains_error[0], TUNING.chains_error[1] * whole))
    size = chains.chains * len(table.shares)
    yield _summarise([*nuisance, remainder, integral], f"{immse.NAME} from the posterior's samples", size, table)


def _gap(bounds: Array) -> float:
    """Twice the distance from the value to the nearer bound, from rows [..., 3]."""
    return 2 * float(np.abs(np.diff(bounds.reshape(-1, 3).mean(axis=0))).min())


def _gaussian_error(table: GroupedTable, gain: float) -> float:
    """The error of a Gaussian mutual information from n draws, √(Σ ρ² / n), with k equal canonical correlations ρ.

    Here n is the effective sample size of the k targets or of the readings, whichever is less.
    """
    targets = np.nan_to_num(target_values(table.readings.simulator, table.nodes, strict=False))
    shares = [np.mean(1 / between_groups_ess(each, table.masses, table.groups)) for each in (targets, table.rows)]
    count = min(targets.shape[1], table.rows.shape[1])
    return float(np.sqrt(-count * np.expm1(-2 * gain / count) * max(shares)))


def with_error(gain: InformationGain, error: float) -> InformationGain:
    """The gain with a further, independent `error` of sampling."""
    sampling = float(np.hypot(gain.monte_carlo_error or 0, error))
    return replace(gain, stderr=float(np.hypot(gain.stderr, error)), monte_carlo_error=sampling)


def _batches(batch: Batch, most: int, goal: float | None, executor: Any, deadline: Deadline, bar: Any) -> Array:
    """[batches, groups, 3], until their own error is below the `goal`, of which None is the default.

    It raises `Stopped` if the deadline leaves too few.
    """
    found, fewest = list[Array](), TUNING.batches[0]
    bar.reset()
    for first in range(0, max(most, fewest), fewest):
        found += run_tasks(batch, range(first, first + fewest), executor, deadline)
        bar.update(min(fewest, bar.total - bar.n))
        if len(found) < fewest:
            raise Stopped
        values = np.array(found)[:, :, 1]
        wanted = max(TUNING.error[0], TUNING.error[1] * values.mean()) if goal is None else goal
        enough = wanted and monte_carlo_error(values.mean(axis=1)) < wanted
        if deadline.stopped or (enough and len(found) > fewest):
            break
    return np.array(found)


def _summarise(terms: list[Array], method: str, size: int, table: GroupedTable) -> InformationGain:
    """From the terms [batches, groups, 3] of a sum. The last has `size` experiments in a batch."""
    by_group = np.sum([term.mean(axis=0) for term in terms], axis=0)
    own = np.linalg.norm([monte_carlo_error(term[:, :, 1].mean(axis=1)) for term in terms])
    lower, value, upper = by_group.mean(axis=0).tolist()
    errors = max(monte_carlo_error(by_group[:, 1]), float(own)), min(abs(value - lower), abs(upper - value))
    value = max(value, 0.0)
    bounds = min(max(lower, 0.0), value), max(upper, value)
    return InformationGain.of(value, *errors, *bounds, method, size * len(terms[-1]), table.left_out)
