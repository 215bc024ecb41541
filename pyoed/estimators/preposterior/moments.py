"""The moments of some quantities, under the prior and under many simulated posteriors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import SimulationError
from pyoed.estimators.kernels.pairwise import spatial_order
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.probability.nodes import HYPOTHESES
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.probability.random_numbers import pick
from pyoed.simulation.forward_model import TOLERATED_FAILURES, Draws, Readings
from pyoed.simulation.quantities import Quantities

PARTICLES = 64
"""The draws that are kept of each posterior, for its quantiles."""
_FEWEST_DRAWS = 256  # that are simulated even past a deadline
_TAIL, _HEAVY = 1e-3, 0.4  # a tail with this mass is heavy if it holds that share of the variance


class Pool:
    """Weighted draws from a prior, with their quantities `values` [draws, quantities] and `rows` [draws, readings].

    Its even and its odd draws each cover the prior on their own. It `is_exact` if it lists all possible values.
    """

    def __init__(self, draws: Draws, masses: Array, values: Array, rows: Array, is_exact: bool = False) -> None:
        self.draws, self.masses, self.values, self.rows = draws, masses / masses.sum(), values, rows
        self.is_exact = is_exact
        self.mean = np.where(np.ptp(values, axis=0) > 0, self.masses @ values, values[0])
        self.variance = self.masses @ (values - self.mean) ** 2

    @classmethod
    def of(
        cls,
        prior: Prior,
        quantities: Quantities,
        count: int,
        rng: np.random.Generator,
        readings: Readings | None = None,
        deadline: Deadline | None = None,
    ) -> "Pool":
        """Of `count` draws, a power of two, or of a table's own rows. A `deadline` leaves fewer."""
        draws, masses = _draws(prior, count, rng)
        values, rows = list[Array](), list[Array]()
        with suppress(Stopped):
            for part in np.split(draws.nodes, [n for n in _FEWEST_DRAWS * 2 ** np.arange(16) if n < len(masses)]):
                until = deadline if deadline and values else Deadline()
                until.check()
                rows.append(readings.until(until).predict(part) if readings else np.empty((len(part), 0)))
                values.append(quantities.values(part))
        found, predicted = np.concatenate(values), np.concatenate(rows)
        nodes, defined = draws.nodes[: len(found)], np.isfinite(found).all(axis=1)
        if (~defined).sum() > TOLERATED_FAILURES * len(found):
            quantities.values(nodes[~defined][:1], strict=True)
            raise SimulationError("A target has no finite value for part of the prior. Narrow the prior.")
        kept = np.flatnonzero(defined & readings.usable(nodes, predicted) if readings else defined)
        is_exact = isinstance(prior, SamplePrior) and len(masses) <= HYPOTHESES
        return cls(draws[kept], masses[kept], found[kept], predicted[kept], is_exact)

    @cached_property
    def scales(self) -> Array:
        """The standard deviations, with one in place of zero."""
        return np.where(self.variance > 0, np.sqrt(self.variance), 1.0)

    def quantiles(self, shares: list[float]) -> Array:
        return np.quantile(self.values, shares, axis=0, weights=self.masses, method="inverted_cdf")

    @cached_property
    def squares(self) -> Array:
        """The squared z-scores [draws, quantities]."""
        return ((self.values - self.mean) / self.scales) ** 2

    def tail_notes(self, names: Sequence[str]) -> list[str]:
        """A warning for the quantities whose variance comes from so few draws that it cannot be trusted."""
        count = int(_TAIL * len(self.masses))
        shares = np.sort(self.masses[:, None] * self.squares, axis=0)[::-1][:count].sum(axis=0)
        if count < 2 or not (heavy := list(compress(names, shares > _HEAVY))):
            return []
        return [
            f"The variance of {listed(heavy)} comes from the far tail of the prior, so its estimate is unsure, "
            "and probably too low. Go by intervals, or take the logarithm as a target."
        ]

    def tilted(self, count: int, rng: np.random.Generator, order: Indices | None = None) -> tuple[Indices, Array]:
        """`count` draws and their importance weights, by systematic resampling in some `order`.

        Half of them follow the prior, and half the prior times the squared z-scores: a defensive mixture that reaches
        the tails, where the posterior variance of a skewed quantity is largest.
        """
        tilt = self.squares.mean(axis=1)
        tilt = (1 + tilt / max(self.masses @ tilt, 1e-300)) / 2
        order = np.argsort(tilt, kind="stable") if order is None else order
        chosen = order[pick((self.masses * tilt)[order], (np.arange(count) + rng.random(count)) / count)]
        return chosen, 1 / tilt[chosen]


def _draws(prior: Prior, count: int, rng: np.random.Generator) -> tuple[Draws, Array]:
    """Draws and masses, in which each pair has one of either half, and each leading part covers the prior."""
    if not isinstance(prior, SamplePrior):
        halves = Draws.joined([Draws.of(prior, count // 2, rng) for _ in range(2)])
        return halves[np.arange(count).reshape(2, -1).T.ravel()], np.ones(count)
    nodes, masses = prior.summary_points if len(prior.masses) <= count else (prior.draw(count, rng), np.ones(count))
    nodes, copies = np.unique(nodes, axis=0, return_inverse=True)
    spread = nodes.std(axis=0)
    order = spatial_order(nodes / np.where(spread > 0, spread, 1))
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    order = np.concatenate([rng.permutation(rng.permuted(pairs, axis=1)).ravel(), order[pairs.size :]])
    draws = Draws(nodes, np.zeros(len(nodes), dtype=int), np.empty((len(nodes), 0)))
    return draws[order], np.bincount(copies.ravel(), masses).astype(float)[order]


class Posteriors(NamedTuple):
    """The posteriors of simulated runs, each from two independent samples, whose difference shows their error."""

    means: Array  # [runs, 2, quantities]
    within: Array  # [runs, quantities]: the mean of the two samples' variances
    particles: Array  # [runs, PARTICLES, quantities]

    @classmethod
    def of(cls, halves: Array, weights: Array, resample: Callable[[Array, int], Indices]) -> "Posteriors":
        """From the quantities [runs, 2, draws, quantities] and their `weights` [runs, 2, draws], which sum to one."""
        means = np.einsum("jhd,jhdq->jhq", weights, halves)
        within = np.einsum("jhd,jhdq->jq", weights, (halves - means[:, :, None]) ** 2) / 2
        chosen = resample(weights.reshape(len(weights), -1) / 2, PARTICLES)
        flat = halves.reshape(len(halves), -1, halves.shape[3])
        return cls(means, within, np.take_along_axis(flat, chosen[:, :, None], axis=1))

    @property
    def variances(self) -> Array:
        """[runs, quantities]: E(a - b)² / 2 for a and b from either sample, which has no bias from their size."""
        return self.within + (self.means[:, 0] - self.means[:, 1]) ** 2 / 2


@np.errstate(all="ignore")
def controlled_mean(weights: Array, values: Array, control: Array, known: Array) -> tuple[Array, Array]:
    """The weighted mean of each column of `values` [runs, columns], and its standard error, with a control variate.

    The `control` has the `known` mean. It enters as a ratio, to the power between 0 and 1 that leaves the least error,
    so that a positive mean stays positive.
    """
    shares = (weights / weights.sum())[:, None]
    mean, usual = (shares * values).sum(axis=0), (shares * control).sum(axis=0)
    errors, others = shares * (values - mean), np.nan_to_num(shares * (control / usual - 1) * mean)
    power = np.clip(np.nan_to_num((errors * others).sum(axis=0) / (others**2).sum(axis=0)), 0, 1)
    ratio = np.where(usual > 0, known / usual, 1) ** power
    spread = ((errors - power * others) ** 2).sum(axis=0) * len(weights) / max(len(weights) - 2, 1)
    return mean * ratio, np.sqrt(spread) * ratio
