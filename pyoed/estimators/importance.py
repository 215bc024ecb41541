"""The evidence p(y) by multiple importance sampling, for data so informative that few draws from the prior fit them.

N draws from the prior p are pooled with n from a mixture q of Student-t laws about the posterior's modes, by the
balance heuristic of Veach and Guibas (1995): p(y) ≈ Σ p(y | θ) / (N + n q(θ) / p(θ)), over all draws θ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices, Mask
from pyoed.estimators.laplace import Modes, dispersed_starts, find_modes, linearise
from pyoed.estimators.nested import Bounds, Nested
from pyoed.probability.likelihood import log_likelihood, qr_basis
from pyoed.probability.prior import ContinuousPrior
from pyoed.simulation.forward_model import Draws, Experiment, Runs

NAME = "importance sampling"
_DF = 8.0  # of the Student-t laws
_RESAMPLED = 24  # draws from the prior at which q is evaluated, in place of all N
_MOST_NUMBERS = 2**21  # in one array


class PooledEvidence(NamedTuple):
    """The estimator, with the prior's draws in `nested`, and so many `samples` about the modes of each data set."""

    experiment: Experiment
    prior: ContinuousPrior
    nested: Nested
    samples: int

    def parts(self, runs: Runs, starts: int) -> list[Runs]:
        """The runs in parts that fit into memory, with so many `starts` for each."""
        size = len(self.prior.names)
        widest = max(runs.values.shape[1], size * starts, size * len(self.prior.components))
        step = max(_MOST_NUMBERS // max(self.nested.table.draws, (self.samples + _RESAMPLED) * widest), 1)
        return [runs.take(slice(start, start + step)) for start in range(0, len(runs.values), step)]

    @np.errstate(all="ignore")
    def log_evidence(
        self, runs: Runs, own: bool, modes: Modes, table: tuple[Array, Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """ln p(y) [runs], and the same with the truth in place of one local draw if the runs are this model's `own`.

        `table` holds the log evidence by the prior's draws alone, and their log weights [runs, draws].
        """
        n, logs = self.samples, self.sample(runs, modes, table, rng, own)[1]
        local, wide = (special.logsumexp(part, axis=1) for part in (logs[:, :n], logs[:, n : n + _RESAMPLED]))
        truth = logs[:, -1] if own else local - np.log(n)
        return np.logaddexp(local, wide), np.logaddexp(np.logaddexp(local + np.log1p(-1 / n), truth), wide)

    @np.errstate(all="ignore")
    def sample(
        self, runs: Runs, modes: Modes, table: tuple[Array, Array], rng: np.random.Generator, own: bool = True
    ) -> tuple[Draws, Array]:
        """Draws [runs, draws] and their log weights: the local ones, the prior's, and the truth if it is our `own`."""
        (count, _, size), n, total = modes.normals.shape, self.samples, self.nested.table.draws
        run, mode = np.arange(count)[:, None], systematic(modes.shares, n, rng)
        noise = rng.standard_normal((count, n // 2, size)) / np.sqrt(rng.chisquare(_DF, (count, n // 2, 1)) / _DF)
        antithetic, normals = np.stack([noise, -noise], axis=2).reshape(count, n, size), modes.normals[run, mode]
        for index, roots in enumerate((modes.axes / modes.inverse_widths[:, :, None]).swapaxes(0, 1)):
            normals += (mode == index)[:, :, None] * (antithetic @ roots.mT)
        nodes = self.prior.transform(modes.labels[run, mode].ravel(), normals.reshape(-1, size))
        rows = self.experiment.predict(nodes).reshape(count, n, -1)

        def log_divisor(points: Draws) -> Array:
            return np.logaddexp(np.log(total), np.log(n) + self._log_ratio(points, modes))

        terms = log_likelihood(self.experiment.noise, runs.values[:, None, :], rows)
        terms -= log_divisor(local := Draws(nodes.reshape(count, n, size), modes.labels[run, mode], normals))
        resampled = self.nested.draws[systematic(special.softmax(table[1], axis=1), _RESAMPLED, rng)]
        parts = [(local, np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf))]
        parts.append((resampled, table[0][:, None] + np.log(total / _RESAMPLED) - log_divisor(resampled)))
        if own:
            parts.append((runs.truths[run], runs.log_likelihood[:, None] - log_divisor(runs.truths[run])))
        columns = zip(*((draws.nodes, draws.labels, draws.normals, logs) for draws, logs in parts), strict=True)
        nodes, labels, normals, logs = (np.concatenate(column, axis=1) for column in columns)
        return Draws(nodes, labels, normals), logs

    def _log_ratio(self, points: Draws, modes: Modes) -> Array:
        """ln(q / p) at points [runs, samples]."""
        normals, volumes = _in_every_component(self.prior, points)
        roots = modes.axes * modes.inverse_widths[:, :, None]
        size, run, terms = normals.shape[-1], np.arange(len(roots)), []
        masses = np.log([component.weight for component in self.prior.components])[:, None, None]
        log_prior = special.logsumexp(masses - 0.5 * (normals**2).sum(axis=3) - volumes, axis=0)
        constant = special.gammaln((_DF + size) / 2) - special.gammaln(_DF / 2) - size / 2 * np.log(_DF / 2)
        for index, own in enumerate(modes.labels.T):
            distance = (((normals[own, run] - modes.normals[:, index, None]) @ roots[:, index]) ** 2).sum(axis=2)
            at_mode = np.log(modes.shares[:, index]) + np.log(modes.inverse_widths[:, index]).sum(axis=1)
            terms.append(at_mode[:, None] - (_DF + size) / 2 * np.log1p(distance / _DF) - volumes[own, run])
        return constant + special.logsumexp(terms, axis=0) - log_prior


class Importance:
    """Bounds on the gain from a `PooledEvidence`, with modes sought from the truth and from `restarts` distant draws.

    Attributes:
        distant_share: in the last call, the mean share of the evidence away from the truth's mode.
        novelty: in the last call, how often the last start still found a new mode.
    """

    def __init__(self, evidence: PooledEvidence, restarts: int) -> None:
        self.evidence, self.restarts, self.distant_share, self.novelty = evidence, restarts, 0.0, 0.0
        self._informed = np.zeros((len(evidence.prior.names),) * 2)  # the prior's covariance less the posterior's

    def fit_control_variate(self, pilot: Runs) -> None:
        """Find the directions that the readings inform. A truth's distance along them is most of its term's noise."""
        top, _, _, sound = self._linear_model(pilot, *linearise(*self.evidence[:2], pilot.truths))
        if sound.any():
            self._informed = np.eye(len(self._informed)) - (top @ top.mT)[sound].mean(axis=0)

    def bounds(self, runs: Runs, rng: np.random.Generator) -> Bounds:
        found = [self._bounds(part, rng) for part in self.evidence.parts(runs, 1 + self.restarts)]
        lower, upper, shares, novel = (np.concatenate(column) for column in zip(*found, strict=True))
        self.distant_share, self.novelty = float(1 - shares[:, 0].mean()), float(novel[:, -1].mean())
        # A further start might find as much as the last one did.
        return Bounds(lower + (np.log1p(-0.98 * shares[:, -1]) if self.restarts else 0), upper)

    @np.errstate(all="ignore")
    def _bounds(self, runs: Runs, rng: np.random.Generator) -> tuple[Array, Array, Array, Mask]:
        (experiment, prior, nested, _), normals = self.evidence, runs.truths.normals
        table, at_truth = nested.table.posterior(runs.values), linearise(experiment, prior, runs.truths)
        starts = dispersed_starts(nested.draws, runs.truths, table[1], self.restarts)
        modes = find_modes(experiment, prior, runs.values, starts, 12 if self.restarts else 6, at_truth)
        upper, lower = runs.log_likelihood - np.array(self.evidence.log_evidence(runs, True, modes, table, rng))
        # Control variates of mean zero, which in a linear model cancel what the noise and the truth add to the terms.
        top, bottom, errors, sound = self._linear_model(runs, *at_truth)
        by_prior, by_noise = (normals[:, None] @ top)[:, 0], (errors[:, None] @ bottom)[:, 0]
        control = np.where(sound, (by_noise * (by_noise - 2 * by_prior)).sum(axis=1) - (bottom**2).sum(axis=(1, 2)), 0)
        control -= ((normals @ self._informed) * normals).sum(axis=1) - np.trace(self._informed)
        return lower + control / 2, upper + control / 2, modes.shares, modes.novel

    @np.errstate(all="ignore")
    def _linear_model(self, runs: Runs, rows: Array, jacobian: Array) -> tuple[Array, Array, Array, Mask]:
        """At each truth: the two blocks of the `qr_basis`, the standardised errors, and whether all are finite."""
        noise = self.evidence.experiment.noise
        errors = noise.unit_scores(runs.values, rows)
        scaled = ~np.isnan(runs.values)[:, :, None] * noise.weighted(rows, jacobian)
        sound = np.isfinite((scaled**2).sum(axis=(1, 2)) + errors.sum(axis=1))
        top, bottom = np.split(qr_basis(np.where(sound[:, None, None], scaled, 0))[0], [jacobian.shape[2]], axis=1)
        return top, bottom, errors, sound


def _in_every_component(prior: ContinuousPrior, points: Draws) -> tuple[Array, Array]:
    """The points' normals [components, ...] and log volumes there; infinite where a component cannot give one.

    Components overlap, so a density on the parameters has to count them all.
    """
    if len(prior.components) == 1:
        return points.normals[None], np.zeros((1, *points.labels.shape))
    nodes, labels = points.nodes.reshape(points.labels.size, -1), points.labels.ravel()
    normals = np.tile(points.normals.reshape(nodes.shape), (len(prior.components), 1, 1))
    volumes = np.empty(normals.shape[:2])
    for label, component in enumerate(prior.components):
        active, foreign = component.active, labels != label
        same_support = np.array([np.array_equal(other.active, active) for other in prior.components])[labels]
        with np.errstate(all="ignore"):
            normals[label][np.ix_(foreign, active)] = component.invert(nodes[foreign])
            inside = np.isfinite(normals[label]).all(axis=1) & same_support
            normals[label, ~inside] = 0
            inside &= (np.delete(component.transform(normals[label]) - nodes, active, axis=1) == 0).all(axis=1)
            volume = np.nan_to_num(component.log_volume(normals[label]), posinf=1e3, neginf=-1e3)
        volumes[label] = np.where(inside | ~foreign, volume, np.inf)
    return normals.reshape(-1, *points.normals.shape), volumes.reshape(-1, *points.labels.shape)


def systematic(shares: Array, count: int, rng: np.random.Generator, stratified: bool = False) -> Indices:
    """Systematic resampling: `count` indices from each row of `shares`. Quasi-random draws need it `stratified`."""
    offsets = np.arange(len(shares))[:, None]
    ends = np.minimum(np.cumsum(shares, axis=1), 1)
    ends[:, -1] = 1
    goals = (np.arange(count) + rng.uniform(1e-9, 1 - 1e-9, (len(shares), count if stratified else 1))) / count
    return np.searchsorted((ends + offsets).ravel(), goals + offsets) - offsets * shares.shape[1]
