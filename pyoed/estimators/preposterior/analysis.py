"""Simulates a design's experiments, and finds each one's posterior by the cheapest method that can resolve it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, SimulationError
from pyoed.estimators import importance
from pyoed.estimators.preposterior import regression
from pyoed.estimators.preposterior.local import LocalSampler
from pyoed.estimators.preposterior.moments import PARTICLES, Pool, Posteriors, controlled_mean
from pyoed.estimators.preposterior.reweighting import Reweighting
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.likelihood import stabilised
from pyoed.probability.mixture import smoothed
from pyoed.probability.nodes import FEW_HYPOTHESES, HYPOTHESES
from pyoed.probability.prior import ContinuousPrior, Prior, SamplePrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Layout
from pyoed.problem.result import stop_note
from pyoed.sampling.protocol import concatenate, take
from pyoed.simulation.effort import HELD, Effort
from pyoed.simulation.forward_model import Readings, Runs, noise_uniforms, run
from pyoed.simulation.quantities import Quantities
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.tolerance import floored, loosen, tighten

_STREAM = 40


@dataclass(frozen=True)
class Tuning:
    precision: float = 0.01  # the relative standard error that ends the runs
    batch: int = 128
    most_runs: int = 4096
    draws: tuple[int, int, int] = (2**14, 2048, 64)  # from the prior, as for `Effort.afford`
    local_runs: tuple[int, int, int] = (512, 32, 64)  # the most that take the local sampler, likewise
    patience: int = 16  # the factor by which a stated precision raises the most runs
    effective_size: float = 40.0  # of reweighted draws, below which a run takes the local sampler
    table_size: float = 8.0  # the same for a table of samples, which has no local sampler until it is smoothed,
    table_share: float = 0.2  # and the share of a variance that may come from runs below it
    distortion: float = 1.3  # the factor by which smoothing may change a standard deviation
    least_rtol: float = 1e-10
    rough: float = 0.1  # a larger relative standard error is warned of


TUNING = Tuning()


@dataclass
class Preposterior:
    """Simulated `posteriors` with their `weights` [runs], which together follow the prior predictive distribution.

    Attributes:
        now: the prior.
        source: the prior from which the runs came. It differs from `now` where a table was smoothed.
        notes: what the standard errors do not cover.
    """

    now: Pool
    source: Pool
    weights: Array
    posteriors: Posteriors
    method: str
    notes: list[str] = field(default_factory=list)

    @np.errstate(all="ignore")
    def variances(self) -> tuple[Array, Array]:
        """The expected posterior variance [quantities], and its standard error.

        The law of total variance gives a control variate. Smoothing changes the prior's variance V₀ a little, and that
        is undone to first order, by d ln V = (V / V₀) d ln V₀ as for a normal prior.
        """
        (first, second), source = (self.posteriors.means - self.source.mean).swapaxes(0, 1), self.source
        variances = self.posteriors.variances
        mean, error = controlled_mean(self.weights, variances, variances + first * second, source.variance)
        if self.method == regression.NAME:  # its runs share their variances, which hides their scatter
            error = np.maximum(error, 2 * mean * np.linalg.norm(self.weights))
        factor = np.where(source.variance > 0, (self.now.variance / source.variance) ** (mean / source.variance), 0)
        return np.minimum(mean * factor, self.now.variance), error * factor

    def intervals(self, level: float) -> Array:
        """The central interval [2, quantities] after a typical outcome: one that leaves the median where it is."""
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        if len(self.weights) == 1:
            return self.now.quantiles(shares[::2])
        method = "inverted_cdf" if self.now.is_exact else "median_unbiased"
        low, middle, high = np.quantile(self.posteriors.particles, shares, axis=1, method=method)  # type: ignore[call-overload]
        ends = np.quantile(middle, [0.3, 0.7], axis=0, weights=self.weights, method="inverted_cdf")
        typical = self.weights[:, None] * ((ends[0] <= middle) & (middle <= ends[1]))
        now, is_positive = self.now.quantiles(shares), (low > 0).all(axis=0) & (self.now.values > 0).all(axis=0)
        with np.errstate(all="ignore"):
            steps = np.where(is_positive, np.array([low, high]) / middle, np.array([low, high]) - middle)
        steps = np.array([np.quantile(each, 0.5, axis=0, weights=typical, method="inverted_cdf") for each in steps])
        return np.clip(np.where(is_positive, now[1] * steps, now[1] + steps), now[0], now[2])


def _relative_error(found: Preposterior) -> float:
    mean, error = found.variances()
    return float((error / (2 * mean + 1e-12 * found.now.variance + 1e-300)).max())


def preposterior(
    simulator: Simulator,
    design: Layout,
    quantities: Quantities,
    seed: int,
    deadline: Deadline,
    precision: float | None = None,
    error_of: Callable[[Preposterior], float] = _relative_error,
) -> Preposterior:
    """Runs are added until the relative `error_of` the result, by default of any standard deviation, is `precision`.

    Past the `deadline` it is what the runs so far give, or else a regression.
    """
    found = _Analysis(simulator, design, quantities, seed, deadline).run(precision, error_of)
    if (error := error_of(found)) > max(TUNING.rough, precision or 0):
        reason = f"{stop_note(deadline.stopped)} " if deadline.stopped else ""
        found.notes.append(
            f"{reason}After {len(found.weights):,} simulated experiments the error is still {error:.0%}."
        )
    return found


class _Analysis:
    def __init__(
        self, simulator: Simulator, design: Layout, quantities: Quantities, seed: int, deadline: Deadline
    ) -> None:
        self.quantities, self.deadline, effort = quantities, deadline, Effort.of(simulator)
        self.draws, self.local_runs = effort.afford(*TUNING.draws), effort.afford(*TUNING.local_runs, slopes=True)
        self.prior, self.rng, self.notes = simulator.problem.ordered_prior, generator(seed, _STREAM), list[str]()
        self.readings = Readings(simulator, design)
        self.local: LocalSampler | None = None

    def run(self, precision: float | None, error_of: Callable[[Preposterior], float]) -> Preposterior:
        if not len(self.readings.columns):
            now = Pool.of(self.prior, self.quantities, self.draws, self.rng)
            same = Posteriors(np.tile(now.mean, (1, 2, 1)), now.variance[None], now.values[None, :PARTICLES])
            return Preposterior(now, now, np.ones(1), same, "the prior")
        self._set_tolerance()
        now = self._pool(self.prior)
        with suppress(Stopped):
            if not isinstance(self.prior, SamplePrior):
                assert isinstance(self.prior, ContinuousPrior)
                return self._simulated(now, now, self.prior, precision, error_of)
            if self._is_dense(now):
                return self._simulated(now, now, None, precision, error_of)
            if source := self._smoothed(now):
                return self._simulated(now, source, smoothed(self.prior), precision, error_of)
        reason = "The prior's samples are too sparse for so informative a design, and too irregular to be smoothed."
        self.notes.append(
            f"{stop_note(self.deadline.stopped) if self.deadline.stopped else reason} The figures come from a "
            f"{regression.NAME}, so the experiment will teach at least this much, and perhaps far more."
        )
        data = np.maximum(self._runs(now, np.arange(len(now.masses))).values, self.readings.noise.limit)
        return Preposterior(
            now, now, now.masses, regression.regressed(now, data, self.rng), regression.NAME, self.notes
        )

    def _set_tolerance(self) -> None:
        """Bring the integration error below the noise, and where that cannot be done, the noise above the error."""
        readings, nodes = self.readings, self.prior.draw(32, generator(0, _STREAM))
        rows, errors = tighten(readings, nodes, TUNING.least_rtol)
        if readings.simulator.rtol == readings.simulator.problem.rtol:
            loosen(readings, nodes)
        else:
            self.quantities = self.quantities.at_tolerance(readings.simulator.rtol)
        if (
            len(rows)
            and (noise := floored(readings.noise, rows, errors, np.abs(rows).max(axis=0))) is not readings.noise
        ):
            readings.noise = noise
            self.notes.append(
                "Some noise is smaller than the integrator's error, which was taken in its place. The experiment will "
                "teach more than this."
            )

    def _pool(self, prior: Prior) -> Pool:
        room = 2 ** int(np.log2(max(HELD // (2 * len(self.readings.columns)), 1024)))
        count = min(self.draws, room)
        return Pool.of(prior, self.quantities, count, self.rng, self.readings, self.deadline.share(0.5))

    def _runs(self, pool: Pool, truths: Indices) -> Runs:
        shape = len(truths), len(self.readings.columns)
        chance = noise_uniforms(*shape, self.rng), self.rng.random(shape)
        return run(self.readings, pool.draws[truths], pool.rows[truths], *chance)

    def _is_dense(self, pool: Pool) -> bool:
        """Whether enough of a table's rows fit the data of all runs that matter. A short one is taken as it is."""
        truths, weights = pool.tilted(2 * TUNING.batch, self.rng)
        reweighting = Reweighting(pool, self.readings.noise)
        found, sizes = reweighting.posteriors(self._runs(pool, truths).values, truths, self.rng)
        sparse = weights * (sizes < TUNING.table_size)
        if pool.is_exact and len(pool.masses) > FEW_HYPOTHESES and sparse.sum() > TUNING.table_share * weights.sum():
            self.notes.append(
                f"The prior's {len(pool.masses)} rows count as all the values that are possible, and the readings "
                f"single out a few of them. If they are samples, the figures are too hopeful: give more than "
                f"{HYPOTHESES}."
            )
        return pool.is_exact or bool(
            (sparse @ found.variances <= TUNING.table_share * (weights @ found.variances)).all()
        )

    def _smoothed(self, now: Pool) -> Pool | None:
        """Draws from the smoothed table, unless its quantities or readings spread otherwise than the table's."""
        assert isinstance(self.prior, SamplePrior)
        self.deadline.check()
        try:
            source = self._pool(smoothed(self.prior))
        except (SimulationError, InputError):
            return None

        def spreads(pool: Pool) -> Array:
            levels = stabilised(self.readings.noise, pool.rows)[0]
            return np.append(pool.scales, np.sqrt(1 + pool.masses @ (levels - pool.masses @ levels) ** 2))

        allowed = np.log(TUNING.distortion) + 2 * np.linalg.norm(now.masses)  # a short table is itself inexact
        if np.abs(np.log(spreads(source) / spreads(now))).max() > allowed:
            return None
        if self.prior.curved:
            self.notes.append(
                "The prior is a posterior with thin, curved ridges, which smoothing widens, so the figures are rough."
            )
        return source

    def _simulated(
        self,
        now: Pool,
        source: Pool,
        density: ContinuousPrior | None,
        precision: float | None,
        error_of: Callable[[Preposterior], float],
    ) -> Preposterior:
        """Batches of runs, until the precision, the most runs or the deadline. It raises `Stopped` before the first."""
        reweighting, patience = Reweighting(source, self.readings.noise), TUNING.patience if precision else 1
        batches, weights, sampled, found = list[Posteriors](), np.empty(0), 0, None
        try:
            while len(weights) < patience * TUNING.most_runs and sampled < patience * self.local_runs:
                self.deadline.check()
                truths, own = source.tilted(min(TUNING.batch, self.local_runs), self.rng)
                runs = self._runs(source, truths)
                batch, sizes = reweighting.posteriors(runs.values, truths, self.rng)
                if density and (sharp := sizes < TUNING.effective_size).any():
                    readings = self.readings.until(self.deadline)
                    self.local = self.local or LocalSampler(readings, density, source, self.quantities)
                    for whole, part in zip(
                        batch, self.local.posteriors(runs.take(sharp), own[sharp], self.rng), strict=True
                    ):
                        whole[sharp] = part
                    sampled += max(int(sharp.sum()), len(sharp) // 8)
                sound = np.flatnonzero(np.isfinite(batch.variances).all(axis=1))
                batches.append(take(batch, sound))
                weights = np.append(weights, own[sound])
                found = Preposterior(now, source, weights, concatenate(*batches), "reweighted draws", self.notes)
                if len(weights) >= 2 * TUNING.batch and error_of(found) <= (precision or TUNING.precision):
                    break
        except Stopped:
            if found is None:
                raise
        assert found is not None
        if self.local:
            found.method = "Markov chains" if self.local.steps else importance.NAME
            self.notes += self._local_notes(self.local)
        found.method += " on smoothed samples" * (source is not now)
        return found

    def _local_notes(self, local: LocalSampler) -> list[str]:
        notes = []
        if local.has_many_modes:
            notes.append("The posteriors have more separate modes than were found, so the figures may be too hopeful.")
        if local.unmixed.any():
            names = listed(list(compress(self.quantities.names, local.unmixed)))
            notes.append(
                f"Markov chains of {local.steps} steps have not crossed the posteriors of {names}, "
                "so those figures may be too hopeful."
            )
        return notes
