"""The first-order Fisher matrix of a population: that of the model linearised in the random effects, about zero.

It is block diagonal (Mentré, Mallet and Baccar 1997; Nyberg et al. 2015). Typical values are learnt from the readings'
mean alone, and the sizes of the effects and of the noise from their covariance. Readings are weighted by their noise's
information at the typical subject, which is how other families and detection limits enter.
Without random effects this is the ordinary Fisher matrix, averaged over the covariates.
"""

from dataclasses import fields
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import SimulationError
from pyoed.numerics.deadline import Deadline
from pyoed.population.information import UNCONVERGED, Information, Matrices, groups_of
from pyoed.population.innovations import Filtered, MixedModels, filtered
from pyoed.probability.random_numbers import sobol
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.subjects import Subjects, subjects_of
from pyoed.problem.time_points import experiments_of
from pyoed.simulation.criterion import OVERFLOW
from pyoed.simulation.simulator import Simulator

_COVARIATE_NODES = 1024
_FEWEST_NODES = 16  # of the covariates, at each of many points
_AGREED = 1e-2  # the relative change of the diagonal between two tolerances, 100 times apart, that counts as converged
_FINEST = 0.99e-12
_FAINT = 1e-12  # the information on a relative change of a parameter, at which it may be the integrator's error
_NONE = np.zeros(0, dtype=np.int64)
_ROLES: "WeakKeyDictionary[Subjects, tuple[Mask, Mask]]" = WeakKeyDictionary()


class FirstOrder(Information):
    """`nodes` caps the nodes of continuous covariates, over all points together. Discrete ones take few."""

    def __init__(
        self,
        problem: Problem,
        engine: str,
        points: Array,
        seed: int = 0,
        deadline: Deadline | None = None,
        nodes: int = _COVARIATE_NODES,
    ) -> None:
        super().__init__(problem, engine, points, seed, deadline)
        subjects, self._quadratures = subjects_of(problem), dict[int, tuple[Array, Array]]()
        self._nodes = max(2 ** int(np.log2(max(nodes / len(points), 1))), _FEWEST_NODES)
        self.simulator, effects = Simulator(subjects.problem, engine), subjects.effects
        in_means, in_noise = _ROLES.get(subjects) or _ROLES.setdefault(subjects, _roles(subjects))
        by_point, by_effect = subjects.derivatives(points, np.zeros(len(effects)))
        by_point = by_point[..., self.unknown]
        self._moving = (in_means | in_noise) & (by_point.any(axis=(0, 2)) | subjects.incidence.any(axis=1))
        in_mean_block = by_point[:, in_means].any(axis=(0, 1)) | (not len(effects))
        self._sizing = np.flatnonzero(~in_mean_block)
        # From derivatives in a subject's values [points, 1, moving, ...] to a and z, and to s.
        self._to_means = np.concatenate([by_point * in_mean_block, by_effect], axis=2)[:, None, self._moving]
        self._to_sizes = by_point[:, None, self._moving][..., self._sizing]
        root, slopes = effects.root(points), effects.covariance_jacobian(points)[:, self.unknown]
        self._covariance, self._covariance_slopes = root @ root.mT, np.ascontiguousarray(slopes[:, self._sizing])
        noise = self.simulator.problem.noise
        self._channels = noise.output_channels if len(effects) else np.arange(len(noise.sensor))
        self._columns = noise.sensor[self._channels]

    @property
    def subjects(self) -> Subjects:
        return subjects_of(self.problem)

    def _quadrature(self, group: int) -> tuple[Array, Array]:
        """The covariates' offsets [nodes, covariates] and masses, at Sobol points. Equal nodes are merged."""
        subjects, count = self.subjects, len(self.subjects.model.offsets)
        if not subjects.covariates[group]:
            return np.zeros((1, count)), np.ones(1)
        for size in () if group in self._quadratures else (_COVARIATE_NODES, self._nodes):
            offsets, copies = np.unique(subjects.offsets(group, sobol(size, count, None)), axis=0, return_counts=True)
            if len(offsets) <= self._nodes:
                self._quadratures[group] = offsets, copies / size
                break
        return self._quadratures[group]

    @cached_property
    def _steps(self) -> Array:
        """A natural step of each of a subject's values."""
        sizes, spreads = np.abs(self.simulator.problem.reference_point), self.simulator.scales
        return np.where(spreads > 1e-6 * sizes, spreads, sizes)

    @np.errstate(all="ignore")
    def linearised(self, controls: Array, times: Array, rtol: float | None = None, strict: bool = False) -> MixedModels:
        """The models of a subject who is read at all the `times` of one group. Its rows are [times, channels]."""
        simulator = Simulator(self.simulator.problem, self.engine, rtol) if rtol else self.simulator
        (offsets, masses), noise = self._quadrature(int(experiments_of(times)[0])), simulator.problem.noise
        lanes = self.subjects.values(self.points[:, None], np.zeros(len(self.subjects.effects)), offsets)
        steps, shape = np.diag(self._steps)[:, self._moving], (*lanes.shape[:2], len(times), len(noise.sensor))
        if steps.size:
            readings, slopes = simulator.sensitivities(np.concatenate(lanes), controls, times, steps, strict=strict)
            readings = readings.transpose(2, 0, 1).reshape(shape)
            slopes = slopes.transpose(2, 0, 1, 3).reshape(*shape, -1) / self._steps[self._moving]
        else:
            readings, slopes = np.ones(shape), np.zeros((*shape, 0))
        means, sizes = self._whitened(readings, slopes)
        means, sizes = (
            each[:, :, :, self._channels].reshape(*shape[:2], -1, slopes.shape[-1]) for each in (means, sizes)
        )
        rows = np.concatenate([means @ self._to_means, sizes @ self._to_sizes], axis=-1)
        return MixedModels(np.ascontiguousarray(rows), masses, self._covariance, self._covariance_slopes, self._sizing)

    def _whitened(self, readings: Array, slopes: Array) -> tuple[Array, Array]:
        """The derivatives of each output's mean over its standard deviation, and of the logarithm of that deviation.

        For noise that is not Gaussian they are those of the Gaussian reading with the same information.
        """
        noise, sizes = self.simulator.problem.noise, np.zeros(slopes.shape)
        if not len(self.subjects.effects):
            return noise.weighted(readings, slopes), sizes
        means = noise.weighted(readings, slopes * ~noise.is_scale[:, None])
        if (relative := noise.proportional > 0).any():  # whose weights hold what the variance tells of the mean
            weights = np.sqrt(noise.information_factors()[0]) / noise.scale(readings)
            means[..., relative, :] = (weights[..., None] * slopes)[..., relative, :]
        if len(own := noise.scaled):
            sizes[..., own, :] = noise.weighted(readings, slopes)[..., own + 1, :] / np.sqrt(2)
        return means, sizes

    def filtered(self, models: MixedModels, counts: Array | Indices, offers: Mask | None = None) -> Filtered:
        """The information of the readings `counts`, and what each of the `offers` [times, columns] would add."""
        rows = counts[:, self._columns].ravel().astype(np.int64)
        taken = np.repeat(np.arange(len(rows)), rows)
        if offers is None:
            return filtered(models, taken, _NONE, _NONE)
        offered = np.flatnonzero(offers[:, self._columns])
        return filtered(
            models, taken, offered, (offers.cumsum() - 1).reshape(offers.shape)[:, self._columns].flat[offered]
        )

    def of_subject(self, controls: Array, times: Array, counts: Array) -> Array:
        return self.filtered(self.linearised(controls, times), counts).information

    def conditional_covariance(self, controls: Array, times: Array, counts: Array) -> Array:
        return self.filtered(self.linearised(controls, times, self.problem.rtol / 100, True), counts).covariance

    def of_design(self, design: Layout, repeats: Indices) -> Matrices:
        """At ever finer tolerances until it converges. At a single point, a failure of the model is an error.

        A sensitivity that has decayed to zero leaves only integration error, which must not count as information.
        """
        groups, strict = [each for each in groups_of(design) if repeats[each[0]]], len(self.points) == 1
        floor = _FAINT * repeats.sum() / self._steps[: len(self.unknown)][self.unknown] ** 2

        def total(rtol: float) -> Array:
            found = np.zeros((len(self.points), len(floor), len(floor)))
            for group, times, counts in groups:
                models = self.linearised(design.controls, times, rtol, strict)
                found += repeats[group] * self.filtered(models, counts).information
            if strict and not np.isfinite(found).all():
                raise SimulationError(OVERFLOW)
            return found

        rtol = max(self.problem.rtol, 100 * min(self.problem.rtol, 1e-12))
        matrices = total(rtol)
        while True:
            rtol /= 100
            rough, matrices = matrices, total(rtol)
            own, moved = np.einsum("pii->pi", matrices), np.abs(np.einsum("pii->pi", matrices - rough))
            if (change := np.nan_to_num(moved / (own + floor)).max()) <= _AGREED or rtol / 100 < _FINEST:
                break
        kept = ~((own <= _FAINT * floor) | ((own <= floor) & (moved > own / 2)))
        matrices = (matrices + matrices.mT) / 2 * kept[:, :, None] * kept[:, None, :]
        return Matrices(matrices, [UNCONVERGED.format(change)] * bool(change > _AGREED))


def _roles(subjects: Subjects) -> tuple[Mask, Mask]:
    """The masks of a subject's values that act on the model or its outputs, and on the size of the noise."""
    equations, is_scale = subjects.problem.equations, subjects.problem.noise.is_scale
    others: Any = (each.name for each in fields(equations) if each.name not in ("output", "target", "limited"))
    functions = [each for name in others if hasattr(each := getattr(equations, name), "jac_sparsity")]
    outputs = equations.dependence(equations.output, "p")
    used = np.vstack([outputs[~is_scale], *(equations.dependence(each, "p") for each in functions)])
    return np.any(used, axis=0), np.any(outputs[is_scale], axis=0)
