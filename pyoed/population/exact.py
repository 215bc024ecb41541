"""The exact Fisher matrix of a population: the covariance of simulated subjects' scores (Riviere et al. 2016).

A score is a conditional mean, of which `conditional.py` gives two independent estimates s and s′. The mean of s s′ᵀ is
free of their variance. Subjects come from scrambled Sobol points, in independent replicates that give the Monte Carlo
error. The matrix is made of fourth moments, which the tails decide, so subjects are drawn from a wider distribution
and weighted.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import SimulationError
from pyoed.numerics.deadline import Deadline
from pyoed.population.cohort import Cohort, ElementaryDesign, Rows
from pyoed.population.conditional import Integration, find_modes, integrate
from pyoed.population.first_order import FirstOrder
from pyoed.population.information import Information, Matrices, groups_of
from pyoed.population.proposal import random_shifts
from pyoed.probability.random_numbers import generator, sobol
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.subjects import subjects_of
from pyoed.problem.time_points import experiments_of
from pyoed.simulation.simulator import Simulator

_STREAM = 310
_WIDER = np.array([2.0, 0.0, 1.0])  # added to the summed variance of the effects, the covariates and the noise


@dataclass(frozen=True)
class Sampling:
    """How many subjects of each group are simulated."""

    subjects: int = 1024  # in a replicate, over all points together
    fewest: int = 64  # at each point
    searched: int = 4  # the factor on both, for the one replicate of a search
    replicates: int = 8
    most_replicates: int = 32
    precision: float = 0.005  # the standard error that is sought for ln det, for each parameter
    most_failed: float = 0.02  # the share of subjects that may have no solution
    inner: Integration = Integration(nodes=8, starts=2)
    inner_variance: float = 0.25  # over this the nodes grow fourfold, since self-normalised means are then biased
    most_nodes: int = 128


class Replicate(NamedTuple):
    """One estimate of a subject's information at each point, and how hard its subjects were."""

    matrices: Array  # [points, unknown, unknown]
    failed: Array  # [points]: the share for whom the model has no solution
    inner_variance: float  # that of an estimated score over that of the scores, for the worst parameter
    multimodal: float  # the mean mass of further modes
    covariance: Array  # [points, effects, effects]: the mean conditional one, of the effects' standard normals


class Exact(Information):
    """It holds for every noise family, for detection limits, and for effects of any size."""

    sampling = Sampling()

    def __init__(
        self, problem: Problem, engine: str, points: Array, seed: int = 0, deadline: Deadline | None = None
    ) -> None:
        super().__init__(problem, engine, points, seed, deadline)
        self.simulator = Simulator(subjects_of(problem).problem, engine)
        self._rough = Simulator(self.simulator.problem, engine, max(problem.rtol, min(100 * problem.rtol, 1e-4)))
        self._inner: dict[int, Integration] = {}

    def of_subject(self, controls: Array, times: Array, counts: Array) -> Array:
        """One large replicate on common random numbers, with half the nodes that the group's first design took."""
        if not counts.any():
            return np.zeros((len(self.points), *[self.unknown.sum()] * 2))
        if (group := int(experiments_of(times)[0])) not in self._inner:
            inner = self.tuned(controls, times, counts, 0)[0]
            self._inner[group] = replace(inner, nodes=inner.nodes // 2, refinements=1)
        found = self.replicate(controls, times, counts, 0, self._inner[group], search=True)
        return np.where(found.failed[:, None, None] > self.sampling.most_failed, np.nan, found.matrices)

    def replicate(
        self, controls: Array, times: Array, counts: Array, number: int, inner: Integration, search: bool = False
    ) -> Replicate:
        subjects, group, count = subjects_of(self.problem), int(experiments_of(times)[0]), len(self.points)
        simulator = self._rough if search else self.simulator
        rows = Rows(simulator, [ElementaryDesign.counted(simulator, controls, times, counts)])
        each = max(2 ** int(np.log2(max(self.sampling.subjects / count, 1))), self.sampling.fewest)
        each *= self.sampling.searched if search else 1
        outputs, size, covariates = ~rows.noise.is_scale, len(subjects.effects), len(subjects.model.offsets)
        sizes = np.array([size, covariates, outputs.sum()])
        variances = 1 + np.repeat(_WIDER / np.maximum(sizes, 2), sizes)
        rng = generator(self.seed, _STREAM, group, number)
        shifts = random_shifts(count * each, size, rng)
        normals = special.ndtri(np.vstack([sobol(each, len(variances), rng) for _ in range(count)]))
        weights = np.exp((normals**2 * (1 - variances) + np.log(variances)).sum(axis=1) / 2)
        normals, shares, errors = np.split(normals * np.sqrt(variances), [size, size + covariates], axis=1)
        uniforms = special.ndtr(errors).clip(1e-16, 1 - 1e-16)[:, np.cumsum(outputs) - 1]
        offsets, points = subjects.offsets(group, special.ndtr(shares)), np.repeat(self.points, each, axis=0)
        cohort = Cohort.planned(subjects, rows, np.zeros(len(points), int), offsets, self.unknown, self.deadline)
        cohort = cohort.sampled(points, normals, uniforms)
        sound: Any = np.isfinite(cohort.values).all(axis=1)
        scores, multimodal = np.zeros((len(points), 2, self.unknown.sum())), 0.0
        covariances = np.tile(np.eye(size), (len(points), 1, 1))
        if sound.any():
            cohort, points, own = cohort.take(sound), points[sound], weights[sound] / weights.sum()
            modes = find_modes(cohort, points, normals[sound, None], inner)
            found = integrate(cohort, points, modes, shifts[sound], inner)[0]
            covariances[sound] = found.pooled().covariance
            scores[sound], sound[sound] = found.score, np.isfinite(found.log_likelihood).all(axis=1)
            multimodal = float(own @ (1 - modes.masses[:, 0]))
        first, second = scores.reshape(count, each, 2, -1).transpose(2, 0, 1, 3)
        weights, sound = weights.reshape(count, each), sound.reshape(count, each)
        products = (weights[..., None] * first).mT @ second / each
        failed = (weights * ~sound).sum(axis=1) / weights.sum(axis=1)
        gaps, sizes = (np.einsum("pn,pni->i", weights, each) for each in ((first - second) ** 2, first**2 + second**2))
        covariances = np.where(sound[..., None, None], covariances.reshape(count, each, size, size), np.eye(size))
        left = np.einsum("pn,pnef->pef", weights / weights.sum(axis=1, keepdims=True), covariances)
        return Replicate((products + products.mT) / 2, failed, (gaps / (sizes + 1e-300)).max(), multimodal, left)

    def conditional_covariance(self, controls: Array, times: Array, counts: Array) -> Array:
        """On the most nodes, since a weighted variance from few is too small."""
        inner, root = (
            replace(self.sampling.inner, nodes=self.sampling.most_nodes),
            self.problem.effects.root(self.points),
        )
        found = [self.replicate(controls, times, counts, 1 + number, inner) for number in range(2)]
        is_lost = np.mean([each.failed for each in found], axis=0) > self.sampling.most_failed
        left = root @ np.mean([each.covariance for each in found], axis=0) @ root.mT
        return np.where(is_lost[:, None, None], np.nan, left)

    def tuned(self, controls: Array, times: Array, counts: Array, number: int) -> tuple[Integration, Replicate]:
        """The least effort on the conditional means that this elementary design takes, and a replicate with it."""
        inner = self.sampling.inner
        while True:
            found = self.replicate(controls, times, counts, number, inner)
            inner = replace(inner, starts=inner.starts * (found.multimodal > 1e-3))
            if found.inner_variance <= self.sampling.inner_variance or inner.nodes >= self.sampling.most_nodes:
                return inner, found
            inner = replace(inner, nodes=4 * inner.nodes)

    def of_design(self, design: Layout, repeats: Indices) -> Matrices:
        """From as many replicates as the `precision` takes. At a single point, a failure of the model is an error."""
        if not self.problem.random:  # subjects differ only in what is known of them, so nothing is linearised
            return FirstOrder(self.problem, self.engine, self.points, deadline=self.deadline).of_design(design, repeats)
        sampling, groups = self.sampling, [each for each in groups_of(design) if repeats[each[0]] and each[2].any()]
        matrices = np.zeros((sampling.most_replicates, len(self.points), *[self.unknown.sum()] * 2))
        pilots = {group: self.tuned(design.controls, times, counts, 1) for group, times, counts in groups}
        failed, done = np.zeros(len(self.points)), 0
        while done < sampling.replicates or (done < len(matrices) and _error(matrices[:done]) > sampling.precision):
            for group, times, counts in groups:
                inner, found = pilots[group]
                found = self.replicate(design.controls, times, counts, 1 + done, inner) if done else found
                matrices[done] += repeats[group] * found.matrices
                failed += repeats[group] / repeats.sum() * found.failed
            if (failed / (done := done + 1) > 2 * sampling.most_failed).all():
                break
        failed, notes = failed / done, []
        if (lost := failed > sampling.most_failed).all() and len(self.points) == 1:
            raise SimulationError(
                f"The model has no solution for {failed[0]:.0%} of the simulated subjects. Make the random effects "
                "smaller, or choose a law that keeps the parameters in their range, such as 'lognormal' or 'logit'."
            )
        if (share := failed[~lost].max(initial=0)) > 1e-3:
            notes.append(f"The model has no solution for {share:.1%} of the subjects, who count as giving nothing.")
        if any(pilot.inner_variance > sampling.inner_variance for _, pilot in pilots.values()):
            notes.append(
                "The subjects' distributions of random effects are too irregular for the nodes that integrate them, "
                "so the exact Fisher matrix may be off by more than its Monte Carlo error."
            )
        matrices = np.stack([_resolved(each) for each in matrices[:done].swapaxes(0, 1)], axis=1)
        matrices[:, lost] = np.nan
        return Matrices(matrices.mean(axis=0), notes, matrices)


def _spectrum(replicates: Array) -> tuple[Array, Array, Array, Mask]:
    """Of the mean of `replicates` [count, size, size], scaled to a unit diagonal: the scales and the eigenvectors.

    Then the replicates along those [count, size], and the mask of the ones in which they show some information.
    """
    diagonal = np.einsum("rii->i", replicates) / len(replicates)
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = replicates / np.outer(scales, scales)
    axes = np.linalg.eigh(scaled.mean(axis=0))[1]
    along = np.einsum("ik,rij,jk->rk", axes, scaled, axes)
    return scales, axes, along, along.mean(axis=0) > 1e-10 + 3 * along.std(axis=0, ddof=1) / np.sqrt(len(along))


def _error(replicates: Array) -> float:
    """The standard error of ln det for each parameter, as a mean over the points of [count, points, size, size]."""
    terms = np.zeros(len(replicates))
    for own in replicates.swapaxes(0, 1):
        along, shown = _spectrum(own)[2:]
        terms += (along[:, shown] / along[:, shown].mean(axis=0)).sum(axis=1)
    return float(terms.std(ddof=1) / np.sqrt(len(terms)) / np.prod(replicates.shape[1:3]))


def _resolved(replicates: Array) -> Array:
    """The `replicates`, made singular in the directions where their mean is lost in its Monte Carlo error.

    That error also tilts such a direction a little toward parameters that have no part in it, which is undone.
    """
    scales, axes, _, shown = _spectrum(replicates)
    if shown.all():
        return replicates
    lost = axes[:, ~shown]
    lost = np.linalg.qr(lost * (np.linalg.norm(lost, axis=1, keepdims=True) > 0.03))[0]
    kept = scales[:, None] * (np.eye(len(scales)) - lost @ lost.T) / scales
    kept[np.linalg.norm(lost, axis=1) > 1 - 1e-12] = 0
    return kept @ replicates @ kept.T
