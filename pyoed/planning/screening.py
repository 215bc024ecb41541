"""Screening: a rough information gain for each of thousands of sensors and experiments, from one simulation of each.

Readings and targets are simulated on draws from the prior, and taken to be jointly normal in their normal scores (a
Gaussian copula). The gain of a set of readings y about the targets z is then (ln det Cov(y) - ln det Cov(y | z)) / 2,
which needs no density and no derivative. This is the regression estimate of Strong, Oakley, Brennan and Breeze (2015),
with a linear regression. Each set is chosen greedily, under the middle controls and with no regard to spacing.

The figures serve to draw up a shortlist. `rank` gives each candidate's real value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pyoed.arrays import Array, Indices
from pyoed.checks import SLACK
from pyoed.probability.random_numbers import generator
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.simulation.effort import Effort
from pyoed.simulation.forward_model import TOLERATED_FAILURES
from pyoed.simulation.simulator import Simulator
from pyoed.simulation.targets import target_values
from pyoed.size_limits import LIMITS

_STREAM = 30
_SCORES = np.linspace(-3, 3, 17)
_SHARES = special.ndtr(_SCORES)
_LEAST_NOISE = 1e-3  # in normal scores; single precision would hide a smaller one
_ERRORS = np.array([-1.363, -0.377, 0.377, 1.363])  # the middles of a normal's quarters, scaled to a variance of one


@dataclass(frozen=True)
class ScreeningTuning:
    """The settings of a screening.

    Attributes:
        draws: the most and the fewest draws from the prior.
        cost: up to this `Effort.cost` of a trajectory, it takes the most draws.
        curved_targets: up to so many targets, the regression has their squares too.
        readings: the most that a greedy choice takes. More hardly change the order of the candidates.
    """

    draws: tuple[int, int] = (1024, 256)
    cost: float = 100.0
    curved_targets: int = 4
    readings: int = 48


_TUNING = ScreeningTuning()


class _Candidates(NamedTuple):
    """Single channels at single times, in groups of equal size. One that may not be read has `most` zero."""

    signal: Array  # [groups, candidates, draws]: centred, with noise of variance one, over the root of the draws
    cost: Array  # [groups, candidates]
    most: Indices  # [groups, candidates]: replicates
    columns: Indices  # [groups, channels of a group]; the candidates run through these at each time


class Screening:
    """The candidates of a problem, simulated once. Problems with the same prior and seed share their draws."""

    def __init__(self, problem: Problem, seed: int, engine: str, draws: int | None = None) -> None:
        self.problem, self._seed, simulator = problem, seed, Simulator(problem, engine)
        room = LIMITS["stored readings"] // (len(problem.candidates) * len(problem.noise.sensor))
        self.draws = min(draws or Effort.of(simulator).afford(*_TUNING.draws, _TUNING.cost), room)
        nodes = problem.ordered_prior.draw(self.draws, generator(seed, _STREAM))
        self._basis = _regression_basis(target_values(simulator, nodes, strict=False)) if problem.targets else None
        self._signals = [self._signal(simulator, nodes, number) for number in range(len(self.experiments))]

    @property
    def experiments(self) -> list[str]:
        return [experiment.name for experiment in self.problem.experiment_set.experiments]

    @property
    def failed(self) -> list[str]:
        """The experiments in which the model has no solution for more draws than an estimate of the gain bears."""
        return [name for name, signal in zip(self.experiments, self._signals, strict=True) if signal is None]

    def _signal(self, simulator: Simulator, nodes: Array, number: int) -> Array | None:
        """One experiment's readings [times, channels, draws], as in `_Candidates.signal`."""
        problem, noise = self.problem, self.problem.noise
        times = problem.candidates[problem.schedule_rules.rows(number)]
        readings = simulator.readings(nodes, problem.control_rules.middle, times, strict=False)
        solved = np.isfinite(readings).all(axis=(0, 1))
        if (~solved).sum() > 1 + TOLERATED_FAILURES * len(nodes):
            return None
        levels, rng = readings.transpose(2, 0, 1)[solved], generator(self._seed, _STREAM, 1)
        uniforms = [
            rng.uniform(1e-6, 1 - 1e-6, levels.shape),
            *np.outer(special.ndtr(_ERRORS), np.ones(len(noise.sensor))),
        ]
        values = np.maximum([noise.sample(levels, each) for each in uniforms], noise.limit)
        values = np.ascontiguousarray(values.transpose(2, 3, 0, 1))  # [times, channels, uniforms, draws]
        signal = np.zeros(readings.shape, dtype=np.float32)
        for place in np.ndindex(readings.shape[:2]):
            scores = _normal_scores(values[place][1:], values[place][0])
            mean, spread = scores.mean(axis=0), np.sqrt(scores.var(axis=0).mean())
            signal[(*place, solved)] = (mean - mean.mean()) / max(spread, _LEAST_NOISE) / np.sqrt(len(mean))
        return signal

    def gains(self, experiments: Sequence[str], sensors: Sequence[Sequence[str]]) -> Array:
        """The gain in nats of each of the groups of `sensors`, when the budget is spent on it in these experiments."""
        numbers = [self.experiments.index(name) for name in experiments]
        if not (numbers := [number for number in numbers if self._signals[number] is not None]):
            return np.full(len(sensors), np.nan)
        budget = self.problem.schedule_rules.budget
        return _greedy(self._candidates(numbers, sensors), self._basis, budget, _TUNING.readings)[0]

    def design(self, experiment: str, sensors: Sequence[str]) -> Design:
        """The greedy choice among these sensors, each of one output, in an experiment that has not `failed`."""
        number, rules = self.experiments.index(experiment), self.problem.schedule_rules
        candidates, weights = self._candidates([number], [sensors]), np.zeros(rules.most.shape)
        counts = _greedy(candidates, self._basis, rules.budget, int(candidates.most.sum()))[1]
        weights[rules.rows(number), candidates.columns[0]] = counts.reshape(-1, candidates.columns.shape[1])
        return self.problem.design(self.problem.control_rules.middle, weights)

    def pairs(self) -> pd.DataFrame:
        """The gain of each sensor (a column) alone in each experiment (a row) alone."""
        names = list(dict.fromkeys(column.name for column in self.problem.columns))
        rows = [self.gains([experiment], [[name] for name in names]) for experiment in self.experiments]
        return pd.DataFrame(rows, index=self.experiments, columns=names)

    def _candidates(self, numbers: Sequence[int], sensors: Sequence[Sequence[str]]) -> _Candidates:
        problem, rules, noise = self.problem, self.problem.schedule_rules, self.problem.noise
        names = np.array([column.name for column in problem.columns])[noise.sensor]
        own = [np.flatnonzero(np.isin(names, list(group)) & ~noise.is_scale) for group in sensors]
        width = max(1, *map(len, own))
        channels = np.array([np.pad(each, (0, width - len(each))) for each in own], dtype=int)  # [groups, width]
        is_real = np.arange(width) < np.array([len(each) for each in own])[:, None]
        columns = noise.sensor[channels]
        signal = np.concatenate(
            [each[:, channels] for number in numbers if (each := self._signals[number]) is not None]
        )
        most = np.concatenate([rules.most[rules.rows(number)][:, columns] for number in numbers]) * is_real
        outputs = np.bincount(noise.sensor[~noise.is_scale])
        cost = np.broadcast_to((rules.costs / outputs)[columns], most.shape)
        return _Candidates(
            signal.swapaxes(0, 1).reshape(len(own), -1, signal.shape[-1]).astype(float),
            cost.swapaxes(0, 1).reshape(len(own), -1),
            most.swapaxes(0, 1).reshape(len(own), -1),
            columns,
        )


def _normal_scores(values: Array, sample: Array) -> Array:
    """`values` under the piecewise linear map that makes `sample` standard normal."""
    knots = np.sort(sample)[(_SHARES * len(sample)).astype(int)]
    middles = (knots.searchsorted(knots, "left") + knots.searchsorted(knots, "right") - 1) // 2  # of equal knots
    return np.interp(values, knots, _SCORES[middles])


def _regression_basis(targets: Array) -> Array:
    """Orthonormal columns [draws, terms] that span the normal scores of `targets` [draws, targets]."""
    ranks = stats.rankdata(np.where(np.isfinite(targets), targets, np.nanmedian(targets, axis=0)), axis=0)
    scores = special.ndtri((ranks - 0.5) / len(ranks))
    terms = np.hstack([scores, scores**2]) if scores.shape[1] <= _TUNING.curved_targets else scores
    basis, sizes, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    return basis[:, sizes > 1e-8 * np.sqrt(len(terms))]


def _greedy(candidates: _Candidates, basis: Array | None, budget: float, steps: int) -> tuple[Array, Indices]:
    """The gain [groups] and the readings [groups, candidates] of steps that each take the largest gain for its cost.

    Without a `basis` the targets are all the parameters, so that only the noise is left once they are known.
    """
    signal, cost, most = candidates.signal, candidates.cost, candidates.most.copy()
    before, after = _Conditioned(signal), None
    if basis is not None:
        draws, terms = basis.shape
        after = _Conditioned((signal - signal @ basis @ basis.T) * np.sqrt(draws / max(draws - terms, 1)))
    groups, total, left = np.arange(len(signal)), np.zeros(len(signal)), np.full(len(signal), budget * (1 + SLACK))
    for _ in range(steps):
        if not (is_open := (most > 0) & (cost <= left[:, None])).any():
            break
        gains = (np.log1p(before.variance) - (np.log1p(after.variance) if after else 0)) / 2
        best = np.where(is_open, gains / cost, -np.inf).argmax(axis=1)
        total += np.where(is_open[groups, best], gains[groups, best], 0)
        left -= cost[groups, best]
        most[groups, best] -= is_open[groups, best]
        for each in filter(None, (before, after)):
            each.observe(best)
    return np.maximum(total, 0), candidates.most - most


class _Conditioned:
    """The `variance` [groups, candidates] of each signal given the noisy readings so far, by a pivoted Cholesky."""

    def __init__(self, signal: Array) -> None:
        self._signal, self._factors = signal, list[Array]()
        self.variance = np.einsum("gcd,gcd->gc", signal, signal)

    def observe(self, chosen: Indices) -> None:
        """Add one reading for each group."""
        groups = np.arange(len(chosen))
        covariance = (self._signal @ self._signal[groups, chosen, :, None])[:, :, 0]
        for factor in self._factors:
            covariance -= factor * factor[groups, chosen, None]
        self._factors.append(covariance / np.sqrt(1 + self.variance[groups, chosen, None]))
        self.variance = np.maximum(self.variance - self._factors[-1] ** 2, 0)
