"""The expected information gain by nested Monte Carlo, on common random numbers.

One set of draws gives both the true parameters of the simulated experiments and the inner sample. The value is the
mean Kullback-Leibler divergence of the draws' posterior weights from their prior masses, which is the gain under that
discrete prior. It has less variance than the usual log likelihood ratio, and cannot exceed ln(draws).
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.estimators.kernels.nested_gradient import kl_divergences, marginal_gains
from pyoed.estimators.kernels.pairwise import LikelihoodTable, density_terms
from pyoed.objectives.base import ValueAndGradient
from pyoed.objectives.draws import DrawObjective, Imputed, antithetic_uniforms, ordered_draws
from pyoed.objectives.schedule import Schedule
from pyoed.objectives.stabilising import DISTANCE_UNIT, StabilisingTransform
from pyoed.probability.nodes import Nodes
from pyoed.probability.noise import Noise
from pyoed.probability.random_numbers import generator, pick
from pyoed.simulation.simulator import Simulator

_RANKING_EXPERIMENTS = 256  # simulated experiments that rank the candidates, before the best are evaluated on all


class NestedGain(DrawObjective["_Grid"]):
    """The gain over `experiments` simulated from `draws` of the prior, on the random `stream` (seed, purpose).

    A subclass may average another function of the posterior, and pick the truths by other `chances` than the masses.
    """

    def __init__(
        self,
        simulator: Simulator,
        solvable: Array,
        draws: int | Nodes,
        experiments: int,
        stream: tuple[int, int],
        tolerance: float,
        chances: Array | None = None,
    ) -> None:
        rng, self._stream = generator(*stream), stream
        nodes = draws if isinstance(draws, Nodes) else ordered_draws(simulator, draws, rng)
        super().__init__(simulator, solvable, nodes, tolerance)
        chances = self.masses if chances is None else chances
        pairs = experiments // 2  # each truth is read twice, with opposite noise
        self.truths = np.repeat(pick(chances, (np.arange(pairs) + rng.random()) / pairs), 2).astype(np.int64)
        self._ranking = np.arange(0, pairs, max(pairs // _RANKING_EXPERIMENTS, 1)) * 2
        self._subsample = (self._ranking[:, None] + np.arange(2)).ravel()
        self._noises = self._sampled_together()
        self._slots: dict[int, tuple[Array, Array]] = {}

    def _sampled_together(self) -> list[tuple[slice, Noise]]:
        """For each channel, the slice of channels whose noise must be sampled jointly with it, and that noise."""
        found = []
        for own in self.channels:
            for part in [own] if self.noise.censored_or_scaled[own].any() else ([each] for each in own):
                found += [(slice(part[0], part[-1] + 1), self.noise.take(np.array(part)))] * len(part)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_slots": {}}

    def _slot(self, slot: int) -> tuple[Array, Array]:
        """A slot's uniforms and unit errors, both [channels, experiments]. All sensors share the uniforms."""
        if slot not in self._slots:
            uniforms = antithetic_uniforms(generator(*self._stream, slot), len(self.truths) // 2, self.channels)
            self._slots[slot] = (uniforms, np.ascontiguousarray(self.noise.unit_quantiles(uniforms.T).T))
        return self._slots[slot]

    def _observe(self, slot: int, channel: int, readings: Array) -> Array:
        """One row's value in each experiment, from the `readings` [channels, draws] at its time."""
        own, noise = self._noises[channel]
        uniforms, errors = (part[own].T for part in self._slot(slot))
        return noise.sample(readings[own].take(self.truths, axis=1).T, uniforms, errors)[:, channel - own.start]

    def make_grid(self, controls: Array) -> "_Grid | None":
        found = self.readings(controls, self.times)
        return found and _Grid(self.noise, found, self.truths[self._ranking])

    def _experiments(
        self, grid: "_Grid", schedule: Schedule, which: Indices | slice, skipped: int = -1
    ) -> tuple[LikelihoodTable, Array]:
        """The likelihood table of a schedule, and its simulated data [experiments, rows], cached row by row."""
        slots, times, channels = self.rows(schedule, skipped)
        values = np.empty((len(self.truths[which]), len(slots)))
        known = grid.values = grid.values if len(grid.values) <= 4 * len(slots) + 64 else {}
        for row, key in enumerate(zip(slots.tolist(), times.tolist(), channels.tolist(), strict=True)):
            if key not in known:
                known[key] = self._observe(key[0], key[2], grid.readings[key[1]])
            values[:, row] = known[key][which]
        return LikelihoodTable(self.noise.take(channels), grid.readings[times, channels], self.masses), values

    def _utilities(
        self, table: LikelihoodTable, values: Array, which: Indices | slice, gradient: bool = False
    ) -> tuple[Array, Array, Array]:
        """What is averaged, for the experiments `which`; as `kl_divergences` gives it."""
        return kl_divergences(table, values, gradient)

    def _total(self, mean: float) -> tuple[float, float]:
        """The value from the mean of the `_utilities`, and its derivative in that."""
        return mean, 1.0

    def _value(self, table: LikelihoodTable, values: Array) -> float:
        return self._total(float(self._utilities(table, values, slice(None))[0].mean()))[0]

    def value(self, controls: Array, schedule: Schedule) -> float:
        grid = self.grid(controls)
        return self._value(*self._experiments(grid, schedule, slice(None))) if grid else -np.inf

    def may_beat(self, controls: Array, schedule: Schedule, trial: Schedule) -> bool:
        """False if, on a subsample of the experiments, the trial trails by more than a standard error."""
        grid = self.grid(controls)
        if len(self.truths) < 4 * len(self._subsample) or grid is None:
            return True

        def utilities(each: Schedule) -> Array:
            return self._utilities(*self._experiments(grid, each, self._subsample), self._subsample)[0]

        if (incumbent := grid.incumbent)[0] != schedule:
            incumbent = grid.incumbent = (schedule, utilities(schedule))
        pairs = (utilities(trial) - incumbent[1]).reshape(-1, 2).mean(axis=1) * self._total(incumbent[1].mean())[1]
        return bool(pairs.mean() + pairs.std() / np.sqrt(len(pairs)) > self.tolerance / 10)

    def value_once(self, controls: Array, schedule: Schedule) -> float:
        """`value`, with the readings sorted by time, so that similar designs share their random numbers."""
        schedule = tuple(sorted(schedule))
        if self.has_grid(controls):
            return self.value(controls, schedule)
        slots, (times, (row, channels)) = self.rows(schedule)[0], self.own_times(schedule)
        if (found := self.readings(controls, times)) is None:
            return -np.inf
        rows = found.values[row, channels]
        places = zip(slots, channels, row, strict=True)
        values = np.stack([self._observe(slot, channel, found.values[at]) for slot, channel, at in places], axis=1)
        return self._value(LikelihoodTable(self.noise.take(channels), rows, self.masses), values)

    def marginal_gains(self, controls: Array, schedule: Schedule, slot: int) -> Array:
        grid, ranking = self.grid(controls), self._ranking
        if grid is None:
            return np.zeros(self.rules.allowed.shape)
        table, values = self._experiments(grid, schedule, ranking, slot)
        own = (part.T[ranking, None, :] for part in self._slot(slot))
        outcomes = np.ascontiguousarray(self.noise.sample(grid.at_truths, *own).transpose(0, 2, 1))
        gains = marginal_gains(table, values, self.truths[ranking], self.noise, grid.terms, outcomes)
        return gains.T[: len(self.times)]

    def control_objective(self, controls: Array, schedule: Schedule) -> ValueAndGradient | None:
        """The value and its reparameterisation gradient, at fixed residuals. Detection limits are smoothed."""
        if (grid := self.grid(controls)) is None:
            return None
        _, times, channels = self.rows(schedule)
        noise, true = self.noise.take(channels), grid.readings[times, channels].T[self.truths]
        residuals = noise.errors(self._experiments(grid, schedule, slice(None))[1], true)
        ramps = _ramps(noise, true) if len(noise.censored) else None
        starts = np.flatnonzero(np.diff(self.truths, prepend=-1))

        def of_rows(rows: Array) -> tuple[float, Array]:
            true = rows.T[self.truths]
            table, values = LikelihoodTable(noise, rows, self.masses, ramps), noise.values(true, residuals)
            gains, d_values, d_rows = self._utilities(table, values, slice(None), gradient=True)
            by_truth = noise.values_pullback(true, residuals, d_values)
            d_rows[:, self.truths[starts]] += np.add.reduceat(by_truth, starts).T
            value, slope = self._total(gains.mean())
            return value, slope * d_rows

        return self.through_adjoint(schedule, partial(self.simulator.batch, self.nodes[grid.source]), of_rows)


def _ramps(noise: Noise, true: Array) -> Array:
    """The width over which each row's detection limit is smoothed: half the noise of the readings nearest to it."""
    scale = noise.scale(true)
    nearest = np.argsort(np.abs(true - noise.limit) / scale, axis=0)[: 1 + len(true) // 20]
    return np.median(np.take_along_axis(scale, nearest, axis=0), axis=0) / 2


class _Grid:
    """The readings [times, channels, draws] of every candidate, under one set of controls."""

    def __init__(self, noise: Noise, found: Imputed, truths: Indices) -> None:
        (self.readings, self.source), self._noise, self._truths = found, noise, truths
        self.values: dict[tuple[int, ...], Array] = {}  # by slot, time and channel
        self.incumbent: tuple[Schedule | None, Array] = (None, np.empty(0))  # and its gains on the sample

    @cached_property
    def terms(self) -> Array:
        return density_terms(self._noise, self.readings.transpose(2, 1, 0).reshape(-1, len(self.readings)))

    @cached_property
    def stabilised(self) -> Array:
        """The readings [draws, times * channels] in units of their noise, about their means."""
        z = StabilisingTransform(self._noise, self.readings)(self.readings)[0].reshape(-1, self.readings.shape[2]).T
        return np.asarray((z - z.mean(axis=0)) / DISTANCE_UNIT)

    @cached_property
    def at_truths(self) -> Array:
        """The readings [experiments, padded times, channels] at the true draws. In memory the times run fastest."""
        padded = np.minimum(np.arange(self.terms.shape[2]), len(self.readings) - 1)
        return np.ascontiguousarray(self.readings[:, :, self._truths][padded].transpose(2, 1, 0)).transpose(0, 2, 1)
