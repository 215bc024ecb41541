"""Posteriors that are too narrow for draws from the prior: importance sampling about their modes, then Markov chains.

The parameters that made the data are an exact draw from their posterior. They are put among the importance samples,
as in conditional importance sampling (Andrieu, Doucet and Holenstein 2010), where a large weight on them shows that the
proposal misses part of the posterior. Resampling then gives posterior draws in all modes, from which chains go on.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices, Mask
from pyoed.estimators.importance import PooledEvidence, systematic
from pyoed.estimators.laplace import dispersed_starts, find_modes
from pyoed.estimators.nested import Nested
from pyoed.estimators.preposterior.moments import PARTICLES, Pool, Posteriors
from pyoed.probability.prior import ContinuousPrior
from pyoed.sampling.manifold import ManifoldHmc
from pyoed.simulation.effort import Effort
from pyoed.simulation.forward_model import Draws, Readings, Runs
from pyoed.simulation.posterior_density import PosteriorDensity
from pyoed.simulation.quantities import Quantities


@dataclass(frozen=True)
class Tuning:
    prior_draws: int = 4096  # that join the importance samples, and among which the starts are chosen
    samples: int = 64  # in each half
    restarts: tuple[int, int] = (3, 7)  # of the search for modes: usually, and where there are many
    components: int = 4  # up to so many of the prior's each get a start, since a light one may have no good draw
    novelty: float = 0.15  # if the last start finds a new mode more often, there are too many to count
    joined: float = 0.4  # modes are not separate if single chains reach this share of each variance
    effective_size: float = 8.0  # of a half, below which the importance sample of a run is poor
    poor_runs: float = 0.08  # the share of those from which all runs take chains
    first_steps: int = 36  # of a chain, which then doubles its length
    most_steps: tuple[int, int, int] = (288, 72, 64)  # as for `Effort.afford`
    drift: tuple[float, float] = (0.22, 0.33)  # see `_joined`: what makes chains go on, and what is warned of
    growth: tuple[float, float] = (1.3, 1.6)


TUNING = Tuning()


class LocalSampler:
    """Posteriors of the `quantities`, by methods that the first runs choose and later ones may only strengthen.

    Attributes:
        steps: of each chain; zero while importance sampling will do.
        unmixed: the quantities in which the longest chains were still on their way.
    """

    def __init__(self, readings: Readings, prior: ContinuousPrior, pool: Pool, quantities: Quantities) -> None:
        few = slice(TUNING.prior_draws)
        nested = Nested(readings.noise, pool.draws[few], pool.rows[few])
        self.evidence, self.quantities = PooledEvidence(readings, prior, nested, TUNING.samples), quantities
        self.restarts, self.steps, self._novel = TUNING.restarts[0], 0, list[bool]()
        self.unmixed: Mask = np.zeros(len(pool.mean), dtype=bool)
        self._most_steps = Effort.of(readings.simulator).afford(*TUNING.most_steps, slopes=True)

    @property
    def has_many_modes(self) -> bool:
        """Whether further starts would probably find further modes."""
        return sum(self._novel) > max(TUNING.novelty * len(self._novel), 2)

    @np.errstate(all="ignore")
    def posteriors(self, runs: Runs, weights: Array, rng: np.random.Generator) -> Posteriors:
        """`weights` [runs] say how much each counts in the checks."""
        draws, logs = self._sample(runs, rng)
        if self.has_many_modes and self.restarts < TUNING.restarts[1]:
            self.restarts, self._novel = TUNING.restarts[1], []
            draws, logs = self._sample(runs, rng)
        sizes = 1 / (special.softmax(logs, axis=2) ** 2).sum(axis=2)
        if self.steps or (~(sizes >= TUNING.effective_size)).mean() > max(TUNING.poor_runs, 1 / len(sizes)):
            chosen = systematic(special.softmax(logs, axis=2).reshape(2 * len(logs), -1), 1, rng)[:, 0]
            return self._chains(runs, draws[np.arange(len(chosen)) * logs.shape[2] + chosen], weights, rng)
        logs[:, 1, -1] = -np.inf  # the halves are independent only if the truth is in no more than one
        return self._moments(draws.nodes, logs, rng)

    def _sample(self, runs: Runs, rng: np.random.Generator) -> tuple[Draws, Array]:
        """Two importance samples for each run: flat draws, and log weights [runs, 2, draws]. The truth is the last."""
        (experiment, prior, nested, _), found = self.evidence, []
        labels = nested.draws.labels
        components = np.unique(labels) if 1 < len(prior.components) <= TUNING.components else ()
        for part in self.evidence.parts(runs, 1 + self.restarts + len(components)):
            table = nested.table.posterior(part.values)
            starts = dispersed_starts(nested.draws, part.truths, table[1], self.restarts)
            starts[1:1] = [
                nested.draws[np.where(labels == each, table[1], -np.inf).argmax(axis=1)] for each in components
            ]
            modes = find_modes(experiment, prior, part.values, starts, 12)
            self._novel += (modes.novel[:, -1] & (modes.shares[:, -1] > 0.02)).tolist()
            halves = []
            for _ in range(2):
                draws, logs = self.evidence.sample(part, modes, table, rng)
                halves.append((draws.nodes, draws.labels, draws.normals, logs))
            found.append([np.stack(each, axis=1) for each in zip(*halves, strict=True)])
        nodes, labels, normals, logs = map(np.concatenate, zip(*found, strict=True))
        draws = Draws(nodes.reshape(labels.size, -1), labels.ravel(), normals.reshape(labels.size, -1))
        return draws, np.nan_to_num(logs, nan=-1e300, neginf=-1e300)

    def _moments(self, nodes: Array, logs: Array, rng: np.random.Generator) -> Posteriors:
        """From flat `nodes` and their log weights [runs, 2, draws]. Those that count for nothing are not simulated."""
        counts = (logs > logs.max(axis=2, keepdims=True) - 20).ravel()
        values = np.full((len(nodes), len(self.unmixed)), np.nan)
        values[counts] = self.quantities.values(nodes[counts])
        values = values.reshape(*logs.shape, -1)
        is_sound = np.isfinite(values).all(axis=3)
        shares = special.softmax(np.where(is_sound, logs, -np.inf), axis=2)  # NaN if none is, and the run is dropped
        return Posteriors.of(np.where(is_sound[..., None], values, 0), shares, partial(_resampled, rng=rng))

    def _chains(self, runs: Runs, starts: Draws, weights: Array, rng: np.random.Generator) -> Posteriors:
        """Two chains for each run, whose length doubles until they have mixed. The first third is discarded."""
        (experiment, prior, _, _), kernel = self.evidence, ManifoldHmc()
        density = PosteriorDensity.of(experiment, prior, starts.labels, np.repeat(runs.values, 2, axis=0))
        state, path, steps = kernel.init(starts.normals, density), list[Array](), self.steps or TUNING.first_steps

        def window(first: int, last: int, count: int) -> Posteriors:
            points = np.stack([path[each] for each in np.linspace(first, last - 1, count).round().astype(int)], axis=1)
            nodes = prior.transform(np.repeat(starts.labels, count), points.reshape(-1, points.shape[2]))
            return self._moments(nodes, np.zeros((len(runs.values), 2, count)), rng)

        while True:
            while len(path) < steps:
                state = (kernel.warm_up if len(path) < steps // 3 else kernel.step)(rng, state, density)[0]
                path.append(state.points)
            early, middle, late = (window(n * steps // 3, (n + 1) * steps // 3, PARTICLES // 4) for n in range(3))
            found, drift, growth = _joined(early, middle, late, weights)
            if 2 * steps > self._most_steps or not ((drift > TUNING.drift[0]) | (growth > TUNING.growth[0])).any():
                break
            steps *= 2
        self.steps = steps
        if (np.nansum(found.within, axis=0) >= TUNING.joined * np.nansum(found.variances, axis=0)).all():
            self._novel = []  # they were points along one ridge
        self.unmixed |= ((drift > TUNING.drift[1]) | (growth > TUNING.growth[1])) & (len(weights) >= 16)
        return found


def _resampled(shares: Array, count: int, rng: np.random.Generator) -> Indices:
    return systematic(np.nan_to_num(shares), count, rng)


def _joined(early: Posteriors, middle: Posteriors, late: Posteriors, weights: Array) -> tuple[Posteriors, Array, Array]:
    """The last two thirds of the chains together, and two signs [quantities] that they have not mixed.

    The drift is the share of a chain's variance that lies between those thirds: a half for a random walk, and else
    about one over the effective sample size. The growth is the factor by which the variance passes that of the first.
    """
    between = ((middle.means - late.means) ** 2).mean(axis=1) / 4
    within = (middle.within + late.within) / 2 + between
    particles = np.concatenate([middle.particles[:, ::2], late.particles[:, ::2]], axis=1)
    found = Posteriors((middle.means + late.means) / 2, within, particles)
    counted = weights[:, None] * np.sqrt(found.variances + early.variances)  # else a few wide runs would decide

    def mean(shares: Array) -> Array:
        return np.nansum(counted * shares, axis=0) / np.nansum(counted * np.isfinite(shares), axis=0)

    rise = mean(found.variances / (found.variances + early.variances))
    return found, mean(between / within), rise / (1 - rise)
