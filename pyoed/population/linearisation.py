"""Subjects' models, each linearised about effects of its own, as in first-order conditional estimation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.population.cohort import Cohort
from pyoed.population.innovations import MixedModels, filtered


@dataclass(frozen=True, eq=False)
class Linearisation:
    """For each subject a linear mixed model: whitened rows A θ + Z η + ε, with η ~ N(0, L Lᵀ) and ε ~ N(0, I).

    Rows are whitened by `Noise.weighted`, so censoring and discrete values enter by their expected information. The
    parameters are those that the cohort has `unknown`. The first axis is the subjects'.

    Attributes:
        by_parameter: A [subjects, rows, parameters], at fixed η.
        by_effect: Z [subjects, rows, effects].
        by_scale: s [subjects, rows, sigmas], the derivative of a row's ln scale in what only sizes the noise.
        sigmas: the mask of those parameters.
        root: L [subjects, effects, effects].
        root_jacobian: [subjects, parameters, effects, effects].
    """

    by_parameter: Array
    by_effect: Array
    by_scale: Array
    sigmas: Mask
    root: Array
    root_jacobian: Array

    @classmethod
    @np.errstate(all="ignore")
    def about(cls, cohort: Cohort, points: Array, normals: Array) -> "Linearisation":
        """At the population's `points` [subjects, parameters] and η = L `normals`. A failed subject has zeros."""
        subjects, noise, root = cohort.subjects, cohort.noise, cohort.subjects.effects.root(points)
        effects = times(root, normals)
        lanes = subjects.values(points, effects, cohort.offsets)
        rows, jacobian = (each[:, 0] for each in cohort.linearise(lanes[:, None]))
        by_point, by_effect = (each[:, cohort.moving] for each in subjects.derivatives(points, effects))
        weighted = np.where(np.isnan(cohort.values)[..., None], 0, noise.weighted(rows, jacobian))
        weighted[~np.isfinite(weighted).all(axis=(1, 2))] = 0
        by_parameter = weighted @ np.nan_to_num(by_point[..., cohort.unknown])
        acts = (by_parameter != 0).any(axis=0)
        sigmas = acts[noise.is_scale].any(axis=0) & ~acts[~noise.is_scale].any(axis=0)
        by_scale = np.zeros((*rows.shape, sigmas.sum()))
        by_scale[:, noise.scaled] = by_parameter[:, noise.scaled + 1][..., sigmas] / np.sqrt(2)
        slopes = subjects.effects.root_jacobian(points)[:, cohort.unknown]
        return cls(by_parameter, weighted @ np.nan_to_num(by_effect), by_scale, sigmas, root, slopes)

    @cached_property
    def by_normal(self) -> Array:
        """J = Z L."""
        return self.by_effect @ self.root

    @cached_property
    def gram(self) -> Array:
        """G = JᵀJ. The normals' conditional precision is H = I + G."""
        return self.by_normal.mT @ self.by_normal

    @cached_property
    def covariance(self) -> Array:
        """H⁻¹."""
        return np.linalg.inv(regularised(self.gram))

    @cached_property
    def scale_grams(self) -> Array:
        """Gₐ = Jᵀ diag(sₐ) J [subjects, sigmas, effects, effects]. The derivative of G in that parameter is -2 Gₐ."""
        by_normal = self.by_normal[..., None, :, :]
        return (self.by_scale.mT[..., None] * by_normal).mT @ by_normal

    def information(self) -> Array:
        """The first-order Fisher matrix [subjects, parameters, parameters] about these effects."""
        sizing = np.flatnonzero(self.sigmas | self.root_jacobian.any(axis=(0, 2, 3)))
        sizes = np.zeros((*self.by_scale.shape[:2], len(sizing)))
        sizes[..., self.sigmas[sizing]] = self.by_scale
        rows = np.concatenate([self.by_parameter * ~self.sigmas, self.by_effect, sizes], axis=2)
        half, none = self.root_jacobian[:, sizing] @ self.root.mT[:, None], np.zeros(0, dtype=np.int64)
        arrays = (rows[:, None], np.ones(1), self.root @ self.root.mT, half + half.mT)
        models = MixedModels._make([*map(np.ascontiguousarray, arrays), sizing])
        return filtered(models, np.arange(rows.shape[1]), none, none).information


def regularised(gram: Array) -> Array:
    """I + G, with a ridge that keeps it positive definite in floating point where G is huge and singular."""
    return gram * (1 + 1e-13 * np.eye(gram.shape[-1])) + np.eye(gram.shape[-1])


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)
