"""I-MMSE integration (Guo, Shamai and Verdú 2005): a gain of any size, as an integral over the level of added noise.

As the noise is inflated to the level λ, the gain I(λ) falls at the rate of a posterior variance (`noise_inflation`).
So I(0) = I(top) + ∫ rate dλ, where `top` is high enough for nested Monte Carlo to give the remainder I(top). The
linearised model's integral has a closed form and is a control variate: Markov chains at random levels measure only the
excess over its rate. Each starts at the parameters that made its data, an exact posterior draw, and needs no burn-in.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Mask
from pyoed.estimators.laplace import find_modes, linearise
from pyoed.estimators.nested import Nested
from pyoed.estimators.noise_inflation import NoiseInflation, Record
from pyoed.estimators.terms import BATCH, CHAINS, PILOT
from pyoed.probability.prior import ContinuousPrior
from pyoed.sampling.manifold import ManifoldHmc, ManifoldState
from pyoed.sampling.protocol import Geometry
from pyoed.simulation.effort import HELD
from pyoed.simulation.forward_model import Draws, Experiment, Runs, Trials, run
from pyoed.simulation.posterior_density import PosteriorDensity

NAME = "I-MMSE integration by Markov chains"


@dataclass(frozen=True)
class Tuning:
    plain_runs: int = 12  # for each chain, the simulated experiments of the terms that need none
    highest_level: float = 240.0
    exhausted: float = 0.5  # nats of the linearised gain that are left at the highest `top` that is tried
    search_draws: int = 2**14  # the inner draws with which `top` is sought
    strata: int = 16  # of the levels
    first_step: float = 0.6
    tuning_steps: int = 10  # after which the chains' number of steps is fixed
    chain_length: float = 18.0  # the sum of a chain's step angles
    records: int = 24  # of each chain
    stiff_bias: tuple[float, float] = (0.003, 0.002)  # nats, and a share of the gain: see `NoiseInflation.excess`


TUNING = Tuning()

# Short chains give too low a rate. For the lower bound, the value and the upper bound, this is what longer lags
# would add, as a multiple of what the last doubling of the lag added.
EXTRAPOLATION = (0.0, 0.4, 1.2)


class RemainderGap(NamedTuple):
    """How far apart the nested bounds on the remainder I(top) may lie: the largest of three."""

    nats: float = 0.0
    share: float = 0.0  # of the gain
    root: float = 0.0  # times the square root of the integral, since the chains' error grows with that


class Immse:
    """The gain of an experiment, as a `Term`. The inner `draws` from the prior have the rows `table` [draws, rows].

    `pace` [rows] scales the noise that is added to each row: below one it sets in later, and at zero never.
    """

    _EXTRAPOLATION = EXTRAPOLATION

    def __init__(
        self,
        trials: Trials,
        experiment: Experiment,
        draws: Draws,
        table: Array,
        gap: RemainderGap,
        pace: Array | None = None,
    ) -> None:
        assert isinstance(trials.prior, ContinuousPrior)
        self.trials, self.experiment, self.prior = trials, experiment, trials.prior
        pace, self.chain_length = np.ones(table.shape[1]) if pace is None else pace, TUNING.chain_length
        least_scales = np.quantile(experiment.noise.scale(table), 0.02, axis=0)
        self.inflation = NoiseInflation(experiment, pace > 0, pace * least_scales)
        self.exhausted = 0.0  # the level at which the inflated rows tell next to nothing
        self._coarse: Nested | None = None  # the remainder on a quarter of its draws
        about = draws.normals[:32], *linearise(self.experiment, self.prior, draws[:32]), np.array(True)

        def linear(level: float) -> float:
            return float(np.nan_to_num(self.inflation.linear_gains(level, *about)[0]).mean())

        self.top, self.remainder = self._upper_limit(draws, table, gap, linear)
        self._levels = np.linspace(0, self.top, TUNING.strata + 1)
        falls = np.abs(np.diff([linear(level) for level in self._levels])) + 1e-12
        self._shares = 0.7 * falls / falls.sum() + 0.3 / len(falls)
        self.nested = Nested(experiment.noise, draws, table) if len(self.prior.components) > 1 else None

    def _upper_limit(
        self, draws: Draws, table: Array, gap: RemainderGap, linear: Callable[[float], float]
    ) -> tuple[float, Nested | None]:
        """The lowest level at which the nested bounds meet, and their estimator. `linear` is the linearised gain."""
        pilot, left = self.trials.truths(256, PILOT), linear(TUNING.highest_level) + TUNING.exhausted
        self.exhausted = bisect(lambda level: not linear(level) > left, TUNING.highest_level, 11)
        rows, whole, tried = self.experiment.predict(pilot.nodes), linear(0), min(len(table), TUNING.search_draws)
        usable = np.all(np.isfinite(rows), axis=1)
        uniforms, coins = (part[usable] for part in self.trials.chance(256, PILOT))

        def nested(level: float, count: int) -> Nested:
            noise, exposure = self.inflation.at(level)
            return Nested(noise, draws[:count], exposure * table[:count])

        def bounds_meet(level: float) -> bool:
            noise, exposure = self.inflation.at(level)
            runs = run(self.experiment, pilot[usable], exposure * rows[usable], uniforms, coins, noise)
            found = nested(level, tried).bounds(runs).gap * np.sqrt(tried / len(table))
            return found < max(gap.nats, gap.share * whole, gap.root * np.sqrt(max(whole - linear(level), 0)))

        top = bisect(bounds_meet, max(self.exhausted, 0.5), 6)
        self._coarse = nested(top, len(table) // 4) if gap.root else None
        return top, nested(top, len(table))

    def means(self, batches: Sequence[int], count: int) -> Array:
        plain = np.array([self._without_chains(index, TUNING.plain_runs * count) for index in batches])
        far, near = (part.reshape(len(batches), count).mean(axis=1) for part in self._excess(batches, count))
        bias = TUNING.stiff_bias[0] + TUNING.stiff_bias[1] * np.abs(plain[:, 1])
        return plain + far[:, None] + np.outer(far - near, self._EXTRAPOLATION) + np.outer(bias, [-1, 0, 1])

    def _linear_integral(self, normals: Array, rows: Array, jacobian: Array, taken: Mask) -> Array:
        """I(0) - I(top) [truths] of the model linearised about each truth."""
        start, end = (self.inflation.linear_gains(level, normals, rows, jacobian, taken)[1] for level in (0, self.top))
        return start - end

    def _without_chains(self, index: int, count: int) -> Array:
        """The linearised integral, the remainder, and what the data tell of the prior's component between the two."""
        truths, (uniforms, coins) = self.trials.truths(count, BATCH, index), self.trials.chance(count, BATCH, index)
        taken = coins[:, self.experiment.groups] < self.experiment.chances
        found, step = [], max(HELD // (taken.shape[1] * truths.nodes.shape[1]), 1)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            rows, jacobian = linearise(self.experiment, self.prior, truths[part])
            found.append((self._linear_integral(truths.normals[part], rows, jacobian, taken[part]), rows))
        linear, rows = map(np.concatenate, zip(*found, strict=True))
        if not (sound := np.isfinite(linear)).any():
            return np.full(3, np.nan)
        truths, rows, chance = truths[sound], rows[sound], (uniforms[sound], coins[sound])
        means = np.full(3, linear[sound].mean())
        if self.remainder:
            noise, exposure = self.inflation.at(self.top)
            bounds = self.remainder.bounds(noisy := run(self.experiment, truths, exposure * rows, *chance, noise))
            value, bias = bounds.means[1], 3**-0.5 * bounds.gap / 2  # the deviation of a uniform between the bounds
            if self._coarse:  # Richardson extrapolation: the value is too low, and twice as much so on these draws
                value, bias = 2 * value - self._coarse.bounds(noisy).means[1], bias / 2
            means += value + bias * np.array([-1, 0, 1])
        if len(self.prior.components) > 1:  # no chain leaves its component, so the chains miss this part of the gain
            runs = run(self.experiment, truths, rows, *chance).take(slice(max(count // TUNING.plain_runs // 2, 2)))
            before = self._nested_entropy(noisy) if self.remainder else self._laplace_entropy(self._uninflated(runs))
            after = self._laplace_entropy(runs)
            means += before - after + (after if self.remainder else abs(before - after)) * np.array([-0.4, 0, 0.4])
        return means

    def _uninflated(self, runs: Runs) -> Runs:
        """With the values of only those rows that get no added noise."""
        return runs._replace(values=np.where(self.inflation.rows, np.nan, runs.values))

    def _nested_entropy(self, noisy: Runs) -> float:
        """The mean posterior entropy of the prior's mixture component, for runs at the level `top`."""
        assert self.remainder
        members = self.remainder.draws.labels[:, None] == np.arange(len(self.prior.components))
        shares = special.softmax(self.remainder.table.posterior(noisy.values[:256])[1], axis=1) @ members
        return float(special.entr(shares).sum(axis=1).mean())

    def _laplace_entropy(self, runs: Runs) -> float:
        """The same for runs at the level zero, by Laplace's approximation within each component."""
        assert self.nested
        draws, log_weights, starts = self.nested.draws, self.nested.table.posterior(runs.values)[1], []
        for label in np.unique(draws.labels):
            best = draws[np.where(draws.labels == label, log_weights, -np.inf).argmax(axis=1)]
            own = runs.truths.labels == label
            starts.append(Draws.joined([best, runs.truths])[np.arange(len(own)) + len(own) * own])
        shares = find_modes(self.experiment, self.prior, runs.values, starts, 30).shares
        return float(special.entr(shares).sum(axis=1).mean())

    def _level_shares(self, normals: Array, rows: Array, jacobian: Array) -> Array:
        """The probability [chains, strata] of each range of levels: highest where the linearised gain falls fastest."""
        return np.broadcast_to(self._shares, (len(rows), len(self._shares)))

    def _recorder(self, density: PosteriorDensity, levels: Array) -> "Recorder":
        return Recorder(self.inflation, density, levels)

    def _excess(self, batches: Sequence[int], count: int) -> tuple[Array, Array]:
        """Each chain's estimate of the integral's excess over the linearised one, at long lags and at half those."""
        truths = Draws.joined([self.trials.truths(count, CHAINS, index) for index in batches])
        uniforms, coins = np.concatenate([self.trials.chance(count, CHAINS, index) for index in batches], axis=1)
        rng, (rows, jacobian) = self.trials.rng(CHAINS, batches[0], 3), linearise(self.experiment, self.prior, truths)
        quantiles = (np.concatenate([rng.permutation(count) for _ in batches]) + rng.random(len(rows))) / count
        shares = self._level_shares(truths.normals, rows, jacobian)
        strata = np.clip((quantiles[:, None] - np.cumsum(shares, axis=1)) / shares + 1, 0, 1).sum(axis=1)
        levels = self._levels[1] * strata
        weights = self._levels[1] / shares[np.arange(len(shares)), np.minimum(strata.astype(int), shares.shape[1] - 1)]
        noise, exposure = self.inflation.at(levels[:, None])
        with np.errstate(all="ignore"):
            values = run(self.experiment, truths, np.nan_to_num(exposure * rows), uniforms, coins, noise).values
        density = PosteriorDensity(self.experiment, self.prior, truths.labels, values, noise, exposure)
        start = density.geometry(truths.normals, (exposure * rows, exposure[:, :, None] * jacobian))
        far, near = run_chains(self._recorder(density, levels), start, quantiles, self.chain_length, rng)
        return weights * far, weights * near


class Recorder:
    """Collects a `Record` at points along the chains, for `NoiseInflation.excess`."""

    def __init__(self, inflation: NoiseInflation, density: PosteriorDensity, levels: Array) -> None:
        self.inflation, self.density, self.levels, self.records = inflation, density, levels, list[Record]()
        self.travelled = np.zeros(len(levels))  # the sum of the angles of each chain's accepted steps

    def add(self, geometry: Geometry) -> None:
        self.records.append(self.inflation.record(self.density, self.levels, geometry))

    def excess(self) -> tuple[Array, Array]:
        return self.inflation.excess(self.records)


def run_chains(
    recorder: Recorder, start: Geometry, quantiles: Array, length: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The recorder's `excess` after chains of that `length`, or zero for a failed one. `quantiles` rank the levels."""
    kernel, state = ManifoldHmc(), ManifoldState(start, np.full(len(quantiles), TUNING.first_step))
    # A chain's step size follows the acceptance of the others at nearby levels, since its own would bias it.
    reach = max(1 / 6, 16 / len(quantiles))
    nearness = np.exp(-0.5 * ((quantiles[:, None] - quantiles) / reach) ** 2) * (1 - np.eye(len(quantiles))) + 1e-12
    nearness /= nearness.sum(axis=1, keepdims=True)
    density, turn, steps = recorder.density, 0, TUNING.tuning_steps
    recorder.add(start)
    while (turn := turn + 1) <= steps:
        state, info = kernel.step(rng, state, density)
        recorder.travelled += state.step_size * info.accepted
        state = kernel.adapted(state, nearness @ info.accepted, min(4 / turn, 1))
        if turn == TUNING.tuning_steps:
            steps = int(length / np.clip(np.quantile(state.step_size, 0.25), 0.3, 0.45))
        if turn % max(steps // TUNING.records, 2) == 0:
            recorder.add(state.geometry)
    with np.errstate(all="ignore"):
        far, near = recorder.excess()
    sound = np.isfinite(state.geometry.log_density + far + near)
    return np.where(sound, far, 0), np.where(sound, near, 0)


def bisect(holds: Callable[[float], bool], high: float, halvings: int) -> float:
    """An upper bound on the level in (0, high) from which a condition `holds`."""
    low = 0.0
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
