"""The first-order Fisher matrix of a population: that of the model linearised in the random effects, about zero.

It is block diagonal (Mentré, Mallet and Baccar 1997; Nyberg et al. 2015). Typical values are learnt from the readings'
mean alone, and the sizes of the effects and of the noise from their covariance. Readings are weighted by their noise's
information at the typical subject, which is how other families and detection limits enter.
Without random effects this is the ordinary Fisher matrix, averaged over the covariates.
"""

from dataclasses import fields
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import SimulationError
from pyoed.numerics.deadline import Deadline
from pyoed.population.information import ROUGH, Information, Matrices, groups_of
from pyoed.population.innovations import Filtered, MixedModels, filtered
from pyoed.probability.random_numbers import sobol
from pyoed.problem.problem import Layout, Problem
from pyoed.problem.subjects import Subjects, subjects_of
from pyoed.problem.time_points import experiments_of
from pyoed.simulation.criterion import OVERFLOW
from pyoed.simulation.fisher_matrix import UNCONVERGED
from pyoed.simulation.simulator import Simulator
from pyoed.spec.timeline import Timeline

_COVARIATE_NODES = 1024
_FEWEST_NODES = 16  # of the covariates, at each of many points
_AGREED = 1e-2  # the relative change of information between two tolerances, 100 times apart, that counts as converged
_FINEST = 0.99e-12
_FAINT = 1e-6  # a relative change of the readings, for a natural step, that may be the integrator's error
_LOST = 1e-14  # and one that is lost in their rounding
_NONE = np.zeros(0, dtype=np.int64)


class Expansion(NamedTuple):
    """The chain rule from a subject's values to the population's parameters and effects, at η = 0."""

    points: Array
    typical: Array  # [points, 1, values], with the covariates at their medians
    steps: Array  # [values]: a natural change of each
    moving: Mask  # [values]: those that act on the readings, and that an effect or an unknown parameter moves
    to_means: Array  # [points, 1, moving, unknown + effects]: from derivatives for a step, to a and z
    to_sizes: Array  # [points, 1, moving, sizes]: and to s
    covariance: Array  # these three as in `MixedModels`
    covariance_slopes: Array
    sizing: Indices


_LATEST: "WeakKeyDictionary[Subjects, Expansion]" = WeakKeyDictionary()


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
        self.simulator, noise = Simulator(subjects.problem, engine), subjects.problem.noise
        if (expansion := _LATEST.get(subjects)) is None or not np.array_equal(expansion.points, points):
            expansion = _LATEST[subjects] = _expansion(subjects, points, self.unknown, self.simulator.scales)
        self._expansion = expansion
        self._channels = noise.output_channels if problem.random else np.arange(len(noise.sensor))
        self._columns = noise.sensor[self._channels]

    def _quadrature(self, group: int) -> tuple[Array, Array]:
        """Subjects' values [points, nodes, values] and masses, at Sobol points of the covariates. Equal ones merge."""
        subjects = subjects_of(self.problem)
        if not subjects.covariates[group]:
            return self._expansion.typical, np.ones(1)
        for size in () if group in self._quadratures else (_COVARIATE_NODES, self._nodes):
            uniforms = sobol(size, len(subjects.model.offsets), None)
            offsets, copies = np.unique(subjects.offsets(group, uniforms), axis=0, return_counts=True)
            if len(offsets) <= self._nodes:
                values = subjects.values(self.points[:, None], np.zeros(len(subjects.effects)), offsets)
                self._quadratures[group] = values, copies / size
                break
        return self._quadratures[group]

    def linearised(self, controls: Array, times: Array, strict: bool = False) -> MixedModels:
        """The models of a subject who is read at all the `times` of one group. Its rows are [times, channels]."""
        lanes, masses = self._quadrature(int(experiments_of(times)[0]))
        return self._models(*self._slopes(self.simulator, lanes, controls, times, strict), masses)

    def _slopes(
        self,
        simulator: Simulator,
        lanes: Array,
        controls: Array,
        times: Array,
        strict: bool,
        line: Timeline | None = None,
    ) -> tuple[Array, Array]:
        """Readings [points, nodes, times, channels], and their `Noise.weighted` slopes [..., moving] for a step."""
        steps, shape = np.diag(self._expansion.steps)[:, self._expansion.moving], (*lanes.shape[:2], len(times), -1)
        readings, weighted = simulator.slopes(
            simulator.systems, np.concatenate(lanes), controls, times, steps, strict, line
        )
        return readings.transpose(2, 0, 1).reshape(shape), weighted.transpose(2, 0, 1, 3).reshape(
            *shape, steps.shape[1]
        )

    @np.errstate(all="ignore")
    def _converged(self, controls: Array, times: Array, counts: Array, strict: bool) -> tuple[MixedModels, float]:
        """`linearised`, at the problem's tolerance or finer, until the slopes agree with those at a 100 times coarser.

        It also gives their last change, as one of the information. A sensitivity that has decayed to zero leaves only
        integration error, which must not count as information.
        """
        (lanes, masses), line = self._quadrature(int(experiments_of(times)[0])), self.simulator.timeline(times)
        problem, rtol = self.simulator.problem, min(self.problem.rtol, 1e-6)
        weights = (masses[:, None, None] * counts[:, problem.noise.sensor]).ravel()

        def squares(slopes: Array) -> Array:
            return weights @ slopes.reshape(len(slopes), len(weights), -1) ** 2

        rough = self._slopes(Simulator(problem, self.engine, 100 * rtol), lanes, controls, times, False, line)[1]
        while True:
            readings, fine = self._slopes(Simulator(problem, self.engine, rtol), lanes, controls, times, strict, line)
            own, moved = squares(fine), squares(fine - np.where(np.isfinite(rough), rough, 0))
            full = 1 + squares(readings * np.sqrt(problem.noise.information(readings)))  # of a change by 100%
            changes = (2 * np.sqrt(own * moved) + moved) / (own + _FAINT**2 * full)
            if (change := np.fmax.reduce(changes, None, initial=0)) <= _AGREED or rtol / 100 < _FINEST:
                break
            rough, rtol = fine, rtol / 100
        vanished = (own <= _LOST**2 * full) | ((own <= _FAINT**2 * full) & (moved > own / 4))
        return self._models(readings, fine * ~vanished[:, None, None, None], masses), float(change)

    @np.errstate(all="ignore")
    def _models(self, readings: Array, weighted: Array, masses: Array) -> MixedModels:
        own, shape = self._expansion, (*readings.shape[:2], -1, weighted.shape[-1])
        means, sizes = (each[..., self._channels, :].reshape(shape) for each in self._whitened(readings, weighted))
        rows = np.ascontiguousarray(np.concatenate([means @ own.to_means, sizes @ own.to_sizes], axis=-1))
        return MixedModels(rows, masses, own.covariance, own.covariance_slopes, own.sizing)

    def _whitened(self, readings: Array, weighted: Array) -> tuple[Array, Array]:
        """From `Noise.weighted` slopes, those of each output's mean over its deviation, and of that deviation's log.

        For noise that is not Gaussian they are those of the Gaussian reading with the same information.
        """
        noise, means, sizes = self.simulator.problem.noise, weighted, np.zeros(weighted.shape)
        sizes[..., noise.scaled, :] = weighted[..., noise.scaled + 1, :] / np.sqrt(2)
        # These two kinds of weights mix in what the size of the noise tells.
        if self.problem.random and ((relative := noise.proportional > 0).any() or len(noise.censored)):
            slopes = noise.unweighted(readings, weighted)
            means = noise.weighted(readings, slopes * ~noise.is_scale[:, None])
            weights = np.sqrt(noise.information_factors()[0]) / noise.scale(readings)
            means[..., relative, :] = (weights[..., None] * slopes)[..., relative, :]
        return means, sizes

    def filtered(self, models: MixedModels, counts: Array | Indices, offers: Mask | None = None) -> Filtered:
        """The information of the readings `counts`, and what each of the `offers` [times, columns] would add."""
        rows = counts[:, self._columns].ravel().astype(np.int64)
        taken = np.repeat(np.arange(len(rows)), rows)
        if offers is None:
            return filtered(models, taken, _NONE, _NONE)
        offered, numbers = np.flatnonzero(offers[:, self._columns]), (offers.cumsum() - 1).reshape(offers.shape)
        return filtered(models, taken, offered, numbers[:, self._columns].flat[offered])

    def of_subject(self, controls: Array, times: Array, counts: Array) -> Array:
        return self.filtered(self.linearised(controls, times), counts).information

    def conditional_covariance(self, controls: Array, times: Array, counts: Array) -> Array:
        return self.filtered(self.linearised(controls, times, strict=True), counts).covariance

    def of_design(self, design: Layout, repeats: Indices) -> Matrices:
        """At a single point, a failure of the model is an error."""
        noise, strict = self.simulator.problem.noise, len(self.points) == 1
        is_coarse = (noise.limit > -np.inf) | np.array([family.binary for family in noise.families])[noise.family]
        total, change, is_rough = np.zeros((len(self.points), *[int(self.unknown.sum())] * 2)), 0.0, False
        for group, times, counts in groups_of(design):
            if repeats[group]:
                models, own = self._converged(design.controls, times, counts, strict)
                total += repeats[group] * self.filtered(models, counts).information
                change, is_rough = max(change, own), is_rough or bool(counts[:, noise.sensor[is_coarse]].any())
        if strict and not np.isfinite(total).all():
            raise SimulationError(OVERFLOW)
        notes = [UNCONVERGED.format(change)] * (change > _AGREED) + [ROUGH] * (is_rough and bool(self.problem.random))
        return Matrices((total + total.mT) / 2, notes)


def _expansion(subjects: Subjects, points: Array, unknown: Mask, spreads: Array) -> Expansion:
    """`spreads` are those of the subjects' values. A parameter that moves no mean belongs to the variances' block."""
    effects, (in_means, in_noise) = subjects.effects, _roles(subjects)
    sizes, origin = np.abs(subjects.problem.reference_point), np.zeros(len(effects))
    steps, (by_point, by_effect) = (
        np.where(spreads > 1e-6 * sizes, spreads, sizes),
        subjects.derivatives(points, origin),
    )
    by_point, by_effect = by_point[..., unknown] / steps[:, None], by_effect / steps[:, None]
    moving = (in_means | in_noise) & (by_point.any(axis=(0, 2)) | subjects.incidence.any(axis=1))
    moving[0] |= not moving.any()  # an engine needs one direction
    in_mean_block = by_point[:, in_means].any(axis=(0, 1)) | (not len(effects))
    sizing, root = np.flatnonzero(~in_mean_block), effects.root(points)
    return Expansion(
        *(points.copy(), subjects.values(points[:, None], origin), steps, moving),
        np.concatenate([by_point * in_mean_block, by_effect], axis=2)[:, None, moving],
        by_point[:, None, moving][..., sizing],
        root @ root.mT,
        np.ascontiguousarray(effects.covariance_jacobian(points)[:, unknown][:, sizing]),
        sizing,
    )


def _roles(subjects: Subjects) -> tuple[Mask, Mask]:
    """The masks of a subject's values that act on the model or its outputs, and on the size of the noise."""
    equations, is_scale = subjects.problem.equations, subjects.problem.noise.is_scale
    others: Any = (each.name for each in fields(equations) if each.name not in ("output", "target", "limited"))
    functions = [each for name in others if hasattr(each := getattr(equations, name), "jac_sparsity")]
    outputs = equations.dependence(equations.output, "p")
    used = np.vstack([outputs[~is_scale], *(equations.dependence(each, "p") for each in functions)])
    return np.any(used, axis=0), np.any(outputs[is_scale], axis=0)
