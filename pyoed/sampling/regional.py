"""Regional adaptive Metropolis (Craiu, Rosenthal and Yang 2009), with Gauss-Newton metrics for the regions.

In logarithms, the posterior of a sloppy model is made of flat pieces that meet at angles, so no one covariance fits it.
A group of chains keeps anchors a_k, drawn from its past, each with the metric G_k = JᵀWJ + I. A chain at x takes the
anchor k with the probability w_k(x) ∝ (1 + |x - a_k|²_G / 2d)^-ν, steps along one line to y, and is accepted with
min(1, π(y) w_k(y) / π(x) w_k(x)). So derivatives are needed only when anchors are renewed. The line follows one of

- a coordinate;
- a column of G_k⁻¹, which moves one coordinate and the others by their regression on it;
- an eigenvector of G_k;
- the difference of two past points (ter Braak and Vrugt 2008), which needs no anchor and can jump between modes.

A step that meets a bound is reflected along its line, which keeps the proposal symmetric. Each kind of line has its own
step length and probability. Both adapt ever less, and the anchors ever more rarely (Chimisov, Łatuszyński and Roberts
2018). Groups share nothing but the calls of the model, so they are independent.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyoed.arrays import Array, Indices
from pyoed.numerics.deadline import Stopped
from pyoed.sampling.chains import Trace
from pyoed.sampling.coordinates import Coordinates
from pyoed.sampling.protocol import LogDensity


@dataclass(frozen=True)
class Tuning:
    anchors: int = 32
    fewest_new_anchors: int = 2  # in a round
    anchor_cost: float = 0.1  # their share of a round's trajectories
    locality: float = 2.0  # ν
    acceptance: float = 0.3
    longest: float = 4.0  # of the step lengths, in widths of the metric
    jitter: float = 0.7  # the deviation of the logarithm of a step's length
    whole_differences: float = 0.1  # the share of differences that are not scaled
    adapted_share: float = 0.7  # of the lines' probabilities; the rest is spread evenly over the four kinds
    memory: float = 0.7  # the weight of earlier rounds in the lines' records
    block: int = 16  # steps between two changes of the step lengths
    warm_up: int = 200  # steps in which a chain far below the others is moved to one of them,
    depth: float = 10.0  # if it is lower by this many nats and half the dimension


TUNING = Tuning()


def gauge(points: Array) -> Array:
    """[size, 2 size]: the coordinates and the principal components of `points` [count, size], each of unit variance.

    Chains may sweep along a ridge, and so every coordinate, and yet be slow to cross it, which is what readings see.
    """
    spreads = points.std(axis=0) + 1e-12
    scaled = (points - points.mean(axis=0)) / spreads
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(points))
    return np.hstack([np.eye(len(axes)), axes / np.sqrt(np.maximum(variances, 1e-12))]) / spreads[:, None]


class Group:
    """Chains that learn their proposals together. Line 0 is a difference, and then come `size` of each other kind."""

    def __init__(self, points: Array, log_posterior: Array, rng: Generator) -> None:
        size, lines = points.shape[1], 1 + 3 * points.shape[1]
        self.points, self.log_posterior, self.rng, self.trace = points, log_posterior, rng, Trace(points)
        self.anchors, self.information = np.empty((0, size)), np.empty((0, size, size))
        self.lengths = np.append(size**-0.5, np.full(lines - 1, 1.5))
        self.even = self.chances = np.append(0.25, np.full(lines - 1, 0.25 / size))
        self.tries, self.recent_tries, self.jumps = np.zeros(lines), np.zeros(lines), np.zeros((lines, 2 * size))
        self.gauge = np.zeros((size, 2 * size))  # the directions along which jumps are measured

    @property
    def draws(self) -> Array:
        """[draws, chains, size], without the first third."""
        return np.array(self.trace.draws[len(self.trace.draws) // 3 :])

    def next_round(self, density: LogDensity, coordinates: Coordinates, steps: int, most_draws: int) -> "Group":
        """A copy that has adapted to its past, for so many further `steps`."""
        new, (count, size) = copy(self), self.points.shape
        new.rng, new.trace, past = deepcopy(self.rng), self.trace.copy(), np.concatenate(self.draws)
        new.trace.most = most_draws
        wanted = int(np.clip(TUNING.anchor_cost * steps * count / size, TUNING.fewest_new_anchors, TUNING.anchors))
        fresh = past[new.rng.choice(len(past), min(wanted, len(past)), replace=False)]
        new.anchors = np.vstack([fresh, self.anchors])[: TUNING.anchors]
        new.information = np.vstack([coordinates.information(density, fresh), self.information])[: TUNING.anchors]
        if self.trace.steps < TUNING.warm_up:
            lost = self.log_posterior < np.quantile(self.log_posterior, 0.5, method="higher") - TUNING.depth - size / 2
            parents = np.where(lost, new.rng.choice(np.flatnonzero(~lost), count), np.arange(count))
            new.points, new.log_posterior = self.points[parents], self.log_posterior[parents]
        new.chances = self._chances()
        new.gauge = gauge(past) if self.trace.steps >= TUNING.warm_up / 2 else self.gauge
        new.recent_tries, new.jumps = TUNING.memory * self.recent_tries, TUNING.memory * self.jumps
        return new

    def _chances(self) -> Array:
        """Probabilities of the lines that lower Σ_j 1 / (mean squared jump)_j over the `gauge`: slow ways get most."""
        speeds, chances = self.jumps / (self.recent_tries[:, None] + 1) + 1e-12, self.chances
        for _ in range(3):
            chances = chances * np.sqrt(speeds @ (chances @ speeds) ** -2.0)
            chances = chances / chances.sum()
        return TUNING.adapted_share * chances + (1 - TUNING.adapted_share) * self.even

    def proposals(self, past: Array, steps: int) -> tuple[Indices, Array, Array, Array, Array]:
        """For each step and chain: a line, a signed length, a difference [size], a uniform and an exponential."""
        rng, shape = self.rng, (steps, len(self.points))
        lines, (sign, whole, uniforms) = rng.choice(len(self.chances), shape, p=self.chances), rng.random((3, *shape))
        lengths = self.lengths[lines] * np.exp(TUNING.jitter * rng.standard_normal(shape))
        lengths[(lines == 0) & (whole < TUNING.whole_differences)] = 1
        first, second = past[rng.integers(len(past), size=(2, *shape))]
        return lines, np.copysign(lengths, sign - 0.5), first - second, uniforms, rng.exponential(size=shape)

    def record(self, lines: Indices, path: Array, log_posterior: Array) -> None:
        """Take in steps along `lines` [steps, chains] through the points `path` [1 + steps, chains, size]."""
        squares = (np.diff(path, axis=0).reshape(lines.size, -1) @ self.gauge) ** 2
        moved = (path[1:] != path[:-1]).any(axis=2).ravel()
        tries, passes = (np.bincount(lines.ravel(), each, len(self.tries)) for each in (None, moved))
        self.tries, self.recent_tries = self.tries + tries, self.recent_tries + tries
        change = 2 * (passes - TUNING.acceptance * tries) / (tries + 2 * np.sqrt(self.tries + 1))
        self.lengths = np.minimum(self.lengths * np.exp(change), TUNING.longest)
        np.add.at(self.jumps, lines.ravel(), squares)
        for points in path[1:]:
            self.trace.add(points.copy())
        self.points, self.log_posterior = path[-1].copy(), log_posterior


class _Regions:
    """The anchors of several groups. One with fewer than the others is filled up with anchors of no weight."""

    def __init__(self, groups: Sequence[Group]) -> None:
        count, size = max(len(each.anchors) for each in groups), groups[0].points.shape[1]
        anchors = np.array([np.resize(each.anchors, (count, size)) for each in groups])
        values, axes = np.linalg.eigh([np.resize(each.information, (count, size, size)) for each in groups])
        stiffness = np.sqrt(np.maximum(values, 0) + 1)[:, :, None, :]
        root, whitening = axes / stiffness, axes * stiffness
        columns = root @ root.mT / np.linalg.norm(root, axis=3, keepdims=True)
        single = np.eye(size) / np.linalg.norm(whitening, axis=3, keepdims=True)
        self.directions = np.concatenate([0 * single[:, :, :1], single, columns, root.mT], axis=2)
        """[groups, anchors, lines, size], each one width long. The first line's comes from the past."""
        self._whitening = whitening.transpose(0, 2, 1, 3).reshape(len(groups), size, -1)
        self._offsets = (anchors[:, :, None] @ whitening).reshape(len(groups), 1, -1)
        self._real = np.arange(count) < np.array([len(each.anchors) for each in groups])[:, None, None]

    def weights(self, points: Array) -> Array:
        """w [groups, chains, anchors] at `points` [groups, chains, size]."""
        gaps = (points @ self._whitening - self._offsets).reshape(*points.shape[:2], -1, points.shape[2])
        weights = self._real * (1 + np.einsum("gckd,gckd->gck", gaps, gaps) / (2 * points.shape[2])) ** -TUNING.locality
        return weights / weights.sum(axis=2, keepdims=True)


def reflected(points: Array, steps: Array, box: Array) -> Array:
    """`points + steps`, folded back along each line into the `box` [2, size]."""
    low, high = (box[0] - points) / steps, (box[1] - points) / steps
    back, ahead = np.fmax.reduce(np.minimum(low, high), axis=-1), np.fmin.reduce(np.maximum(low, high), axis=-1)
    folded = ahead - np.abs((1 - back) % (2 * (ahead - back)) - (ahead - back))
    return points + steps * np.where(ahead > 1, 1, np.nan_to_num(folded))[..., None]


@np.errstate(all="ignore")
def advance(
    density: LogDensity, coordinates: Coordinates, steps: int, most_draws: int, groups: Sequence[Group]
) -> list[Group]:
    """The groups after a round of `steps`, or as far as they got when the density raised `Stopped`."""
    with suppress(Stopped):
        groups = [each.next_round(density, coordinates, steps, most_draws) for each in groups]
        regions, pasts, box = _Regions(groups), [np.concatenate(each.draws) for each in groups], coordinates.box
        points, logs = np.array([each.points for each in groups]), np.array([each.log_posterior for each in groups])
        weights, (group, chain) = regions.weights(points), np.indices(logs.shape)
        for _ in range(0, steps, TUNING.block):
            drawn = [each.proposals(past, TUNING.block) for each, past in zip(groups, pasts, strict=True)]
            block, path = [np.stack(part, axis=1) for part in zip(*drawn, strict=True)], [points]
            for lines, lengths, differences, uniforms, slack in zip(*block, strict=True):
                sums = weights.cumsum(axis=2)
                anchor, local = (sums < uniforms[..., None] * sums[..., -1:]).sum(axis=2), lines > 0
                directions = np.where(local[..., None], regions.directions[group, anchor, lines], differences)
                trials = reflected(points, lengths[..., None] * directions, box)
                found, there = coordinates.log_posterior(density, trials), regions.weights(trials)
                accepted = found - logs + local * np.log((there / weights)[group, chain, anchor]) > -slack
                points, logs = np.where(accepted[..., None], trials, points), np.where(accepted, found, logs)
                weights = np.where(accepted[..., None], there, weights)
                path.append(points)
            for each, own, visited, last in zip(groups, drawn, np.stack(path, axis=1), logs, strict=True):
                each.record(own[0], visited, last)
    return list(groups)
