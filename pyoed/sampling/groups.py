"""Independent groups of Markov chains: their dispersed starts, and the rounds in which they run until they agree."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pyoed.arrays import Array, Indices
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.numerics.executors import run_tasks
from pyoed.probability.likelihood import QuadraticExpansion
from pyoed.sampling.coordinates import Coordinates
from pyoed.sampling.diagnostics import Convergence, bulk_ess
from pyoed.sampling.optimisation import LevenbergMarquardt
from pyoed.sampling.protocol import GROUPS, LogDensity
from pyoed.sampling.regional import Group, advance, gauge


@dataclass(frozen=True)
class Tuning:
    chains: int = 4  # in a group
    groups_per_task: int = 2  # of an executor, so that their chains fill the engine's SIMD lanes
    optimiser: LevenbergMarquardt = LevenbergMarquardt(5e-2, 30)
    tie: float = 3.0  # nats within which an optimum from afar counts as good as that from the mode
    first_round: int = 32  # steps
    growth: float = 0.25  # a round's share of the steps so far
    least_steps: int = 400  # before which no diagnostic is trusted
    r_hat: float = 1.025  # at which the chains stop,
    effective_share: float = 0.25  # if the effective sample size is this share of the draws


TUNING = Tuning()


def dispersed_starts(density: LogDensity, mode: Array, count: int, far: int, rng: Generator) -> Array:
    """[count, dimension]: each is the mode under a prior whose centre is a draw c from the prior.

    This is randomised maximum likelihood (Oliver, He and Reynolds 1996) with the data as they are. It spreads the
    starts over the prior's whole width wherever the data allow. Each is sought from the known `mode`, and the first
    `far` also from c itself, which may lead to another. If the density raises `Stopped`, they are as far as they got.
    """
    centres = rng.standard_normal((count, len(mode))) * density.informed

    def optima(starts: Array) -> QuadraticExpansion:
        def expand(points: Array, index: Indices) -> QuadraticExpansion:
            found, shift = density.expand(points), centres[index]
            tilt = (points * shift).sum(axis=1)
            return found._replace(log_density=found.log_density + tilt, gradient=found.gradient + shift)

        each = np.arange(len(starts))
        return TUNING.optimiser.maximise(expand, expand(starts, each), each)[0]

    starts = np.tile(mode, (count, 1))
    with suppress(Stopped):
        starts = (near := optima(starts)).points
        if far:
            distant = optima(centres[:far])
            good = np.flatnonzero(distant.log_density > near.log_density[:far] - TUNING.tie)
            starts[good] = distant.points[good]
    return starts


@dataclass
class Run:
    """The groups' whole state, from which they can go on. It holds nothing of the model."""

    coordinates: Coordinates
    groups: list[Group]

    @classmethod
    def of(cls, density: LogDensity, starts: Array, rng: Generator) -> "Run":
        """Groups that take the `starts` [at least GROUPS, dimension] in turn."""
        coordinates = Coordinates.of(density)
        logs = coordinates.log_posterior(density, points := coordinates.points(starts))
        sound = np.where(np.isfinite(logs), np.arange(len(starts)), logs.argmax())
        shares = (np.resize(sound[first::GROUPS], TUNING.chains) for first in range(GROUPS))
        pairs = zip(shares, rng.spawn(GROUPS), strict=True)
        return cls(coordinates, [Group(points[own], logs[own], stream) for own, stream in pairs])

    @property
    def steps(self) -> int:
        return min(each.trace.steps for each in self.groups)

    def copy(self) -> "Run":
        """A run that goes on by itself. Rounds replace groups, and never change them."""
        return replace(self, groups=list(self.groups))

    def samples(self, density: LogDensity) -> bool:
        """Whether this is the density under which the chains have run, to within the integration error."""
        if not np.array_equal(density.informed, self.coordinates.informed):
            return False
        found = self.coordinates.log_posterior(density, np.array([each.points for each in self.groups]))
        return np.allclose(found, [each.log_posterior for each in self.groups], rtol=0, atol=1e-2)

    def draws(self, density: LogDensity, count: int) -> Array:
        """Up to about `count` parameter vectors, evenly spaced, a group after another: [draws, chains, parameters]."""
        normals = self.coordinates.normals(self._points(count))
        return density.parameters(normals.reshape(-1, normals.shape[2])).reshape(*normals.shape[:2], -1)

    def convergence(self, draws: Array) -> Convergence:
        """Of the parameters that vary. It is unknown while the chains are still finding their step lengths."""
        varying = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
        return Convergence.of(varying) if self.steps >= TUNING.least_steps and varying.size else Convergence.unknown(1)

    def _has_converged(self, density: LogDensity, count: int) -> bool:
        found = self.convergence(self.draws(density, count))
        return found.r_hat.max() <= TUNING.r_hat and found.effective_size >= TUNING.effective_share * count

    def _points(self, count: int) -> Array:
        each = [group.draws for group in self.groups]
        length = min(*map(len, each), self._length(count))
        return np.concatenate([own[np.arange(length) * len(own) // length] for own in each], axis=1)

    def _length(self, count: int) -> int:
        return -(-count // sum(len(each.points) for each in self.groups))

    def rounds(
        self, density: LogDensity, count: int, deadline: Deadline, executor: Executor | None = None
    ) -> Iterator[float]:
        """Run until `count` draws have converged, or the deadline stops. Yields the share of that work, and then 1.

        Without an executor all groups share each call of the density.
        """
        size = len(self.groups) if executor is None else TUNING.groups_per_task
        shares = [range(first, first + size) for first in range(0, len(self.groups), size)]
        function = partial(_advance, density, self.coordinates, 3 * self._length(count) + 8)
        while not deadline.stopped:
            steps = max(TUNING.first_round, int(TUNING.growth * self.steps))
            tasks = [(steps, {index: self.groups[index] for index in share}) for share in shares]
            for moved in run_tasks(function, tasks, executor, deadline):
                self.groups = [moved.get(index, group) for index, group in enumerate(self.groups)]
            if self.steps >= TUNING.least_steps:
                points = self._points(count)
                sizes = bulk_ess(points @ gauge(np.concatenate(points)))
                share = sizes.min() / (TUNING.effective_share * count)
                if share >= 1 and self._has_converged(density, count):
                    yield 1.0
                    return
                yield float(np.clip(np.nan_to_num(share), 0, 0.99))


def _advance(
    density: LogDensity, coordinates: Coordinates, most_draws: int, task: tuple[int, dict[int, Group]]
) -> dict[int, Group]:
    steps, groups = task
    return dict(zip(groups, advance(density, coordinates, steps, most_draws, list(groups.values())), strict=True))
