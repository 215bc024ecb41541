"""The maximum of a population's marginal likelihood, for a batch of data sets.

Levenberg and Marquardt's method brings each near, with the first-order information as the curvature. There the
Monte Carlo error of the likelihood exceeds its rise, so BFGS steps go on to the root of the score, which is far more
precise.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.inference.space import Space
from pyoed.numerics.deadline import Stopped
from pyoed.population.marginal import MarginalLikelihood
from pyoed.probability.likelihood import QuadraticExpansion
from pyoed.problem.problem import Problem
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.protocol import take

_EDGE = 1e-4  # by which a correlation, or the typical value under a logit law, stays inside its range


@dataclass(frozen=True)
class Tuning:
    optimiser: LevenbergMarquardt = LevenbergMarquardt(0.3, 80, hopeless=10)
    tolerance: float = 1e-3  # the rise of the log likelihood that a further step may promise
    accepted: float = 0.02  # and the most, once the steps are used up
    steps: int = 25
    ridge: float = 1e-2  # added to the curvature, in the units of the space
    slack: float = 0.1  # the fall of the log likelihood that counts as Monte Carlo error, for 100 subjects


TUNING = Tuning()


def natural_range(problem: Problem) -> Array:
    """[2, parameters]: the least and the largest value that has a meaning. The sizes of noise count as positive."""
    names, guess = problem.model.parameters, problem.reference_point
    found = np.tile([[-np.inf], [np.inf]], len(names))
    sizes = [size for _, sensor in problem.columns for size in (*sensor.sigmas, *sensor.relatives)]
    ranges: dict[float | str, tuple[float, float]] = {size: (0, np.inf) for size in sizes if isinstance(size, str)}
    for name, random, *_ in problem.effects.effects:
        ranges[random.sd] = (0, np.inf)
        ranges |= dict.fromkeys((random.correlations or {}).values(), (_EDGE - 1, 1 - _EDGE))
        if random.law != "normal":
            is_negative = guess[names.index(name)] < 0
            ranges[name] = (1e-12, 1 - _EDGE) if random.law == "logit" else (-np.inf, 0) if is_negative else (0, np.inf)
    for place, name in enumerate(names):
        found[:, place] = ranges.get(name, found[:, place])
    return found


def spaces(problem: Problem, reach: float | None, penalised: bool = False) -> list[Space]:
    """The boxes to search in turn: within `reach` deviations of the prior, or else all its support.

    A positive guess is searched as a logarithm. A second space lets those cross zero that may.
    """
    space, ranges = Space.of(problem.ordered_prior, reach or 6.0), natural_range(problem)
    found = [space if reach else space.widened(penalised)]
    if problem.ordered_prior.is_point and (signed := space.logarithmic & (ranges[0] < 0)).any():
        unit, far = np.where(signed, problem.reference_point, space.unit), np.exp(reach or 20)
        low, high = np.where(signed, -far, found[0].low), np.where(signed, far, found[0].high)
        own = {"logarithmic": space.logarithmic & ~signed, "origin": space.origin * ~signed, "unit": unit}
        found.append(replace(space, **own, low=low, high=high))
    margin = 1e-9 * penalised  # a prior has no density on its edge
    return [replace(each, low=(ends := each.points(ranges))[0] + margin, high=ends[1] - margin) for each in found]


class MarginalSearch:
    """In the coordinates of `space`, which the caller may change between searches. `penalised` adds the log prior."""

    def __init__(self, likelihood: MarginalLikelihood, space: Space, penalised: bool = False) -> None:
        self.likelihood, self.space, self.penalised = likelihood, space, penalised

    def slopes(self, points: Array) -> Array:
        """The derivative of each parameter in its own coordinate, [count, active]."""
        return self.space.jacobian(points).sum(axis=1)

    @np.errstate(all="ignore")
    def expand(self, points: Array, sets: Indices) -> QuadraticExpansion:
        self.last, slopes = self.likelihood(self.space.parameters(points), sets), self.slopes(points)
        curvature = self.last.information * slopes[:, None] * slopes[:, :, None]
        found = QuadraticExpansion(points, self.last.log_likelihood, self.last.score * slopes, curvature)
        if not self.penalised:
            return found
        return QuadraticExpansion(points, *map(np.add, found[1:], self.space.expand_prior(points)[1:]))

    def approach(self, nodes: Array, sets: Indices, rivals: bool = False) -> QuadraticExpansion:
        """From the parameters `nodes`. Of `rivals`, the hopeless ones are dropped. A deadline gives the best so far."""
        first, groups = self.expand(self.space.points(nodes), sets), np.arange(len(sets)) * (not rivals)
        # A standard deviation that vanished while the typical values were far off would have no slope to come back by.
        effects, space = self.likelihood.cohort.subjects.effects, self.space
        is_sd = np.isin(
            effects.parameters, [each.random.sd for each in effects.effects if isinstance(each.random.sd, str)]
        )
        box = space.points(np.where(is_sd, space.parameters(0 * first.points[:1]) / 10, -np.inf))[0], space.high
        return TUNING.optimiser.maximise(lambda points, own: self.expand(points, sets[own]), first, groups, box)[0]

    def finish(self, first: QuadraticExpansion, sets: Indices) -> tuple[QuadraticExpansion, Mask]:
        """The roots of the score with the BFGS curvature there, and whether each was found."""
        best, space = QuadraticExpansion(*map(np.array, first)), self.space
        slack = TUNING.slack * np.sqrt(max(self.likelihood.members.shape[1] / 100, 1))
        going, reach, left = (
            np.flatnonzero(np.isfinite(best.log_density)),
            np.ones(len(sets)),
            np.full(len(sets), np.inf),
        )
        with suppress(Stopped):
            for turn in range(TUNING.steps + 1):
                points, value, gradient, curvature = take(best, going)
                free = ~(((points <= space.low) & (gradient < 0)) | ((points >= space.high) & (gradient > 0)))
                ridged = curvature * free[:, None] * free[..., None] + TUNING.ridge * np.eye(free.shape[1])
                step = np.linalg.solve(ridged, (gradient * free)[..., None])[..., 0]
                left[going] = (step * gradient).sum(axis=1) / 2
                if turn == TUNING.steps or not (own := left[going] > TUNING.tolerance).any():
                    break
                going, step = going[own], step[own] * reach[going[own], None]
                step /= np.maximum(np.abs(step).max(axis=1), 1)[:, None]
                trial = self.expand(np.clip(points[own] + step, space.low, space.high), sets[going])
                step, sound = trial.points - points[own], np.isfinite(trial.log_density)
                updated = _bfgs(curvature[own], step, gradient[own] - trial.gradient)
                best.curvature[going[sound]] = updated[sound]
                rise = (step * (gradient[own] + trial.gradient)).sum(axis=1) / 2  # by the trapezoidal rule
                better = (rise > 0) & (trial.log_density > value[own] - slack)
                for kept, found in zip(best[:3], trial[:3], strict=True):
                    kept[going[better]] = found[better]
                reach[going] = np.where(better, np.minimum(2 * reach[going], 1), reach[going] / 2)
        return best, left < TUNING.accepted

    def hessian(self, optimum: QuadraticExpansion, sets: Indices) -> Array:
        """The observed information of one data set, from central differences of the score over 0.2 standard errors."""
        spread, axes = np.linalg.eigh(optimum.curvature[0])
        steps = (axes / np.sqrt(25 * np.maximum(spread, 0) + 400)).T
        moved = [[self.expand(optimum.points + sign * step, sets) for sign in (-1, 1)] for step in steps]
        if not np.isfinite([each.log_density for pair in moved for each in pair]).all():
            return np.full_like(axes, np.nan)
        along = np.vstack([(down.gradient - up.gradient) / 2 for down, up in moved]) @ steps.T
        return np.linalg.solve(steps, np.linalg.solve(steps, (along + along.T) / 2).T)


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """The update with Powell's damping, which keeps it positive definite (Nocedal and Wright 2006, section 18.3)."""
    expected = np.einsum("nij,nj->ni", curvature, step)
    bend, seen = (step * expected).sum(axis=1, keepdims=True) + 1e-300, (step * change).sum(axis=1, keepdims=True)
    share = np.where(seen < 0.2 * bend, 0.8 * bend / np.maximum(bend - seen, 1e-300), 1)
    change = share * change + (1 - share) * expected
    added, removed = change / np.sqrt(np.maximum(seen, 0.2 * bend)), expected / np.sqrt(bend)
    return curvature + added[:, None] * added[..., None] - removed[:, None] * removed[..., None]
