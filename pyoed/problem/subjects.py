"""A population lowered to an ordinary problem, and the map from its parameters to those of one subject."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from pyoed.arrays import Array, Indices
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.probability.random_numbers import sobol
from pyoed.problem.control import Control
from pyoed.problem.covariate import Covariate
from pyoed.problem.experiment import as_experiments
from pyoed.problem.problem import Problem
from pyoed.problem.repeats import Settled
from pyoed.problem.subject_model import SubjectModel

_SURVEYED = 64  # subjects, from whom the integrator takes its scales
_KNOWN: "WeakKeyDictionary[Any, Subjects]" = WeakKeyDictionary()


def subjects_of(problem: Problem) -> "Subjects":
    """The subjects of a problem, which all its copies by `with_repeats` share."""
    if problem.equations not in _KNOWN:
        _KNOWN[problem.equations] = Subjects(problem)
    return _KNOWN[problem.equations]


def lanes_of(problem: Problem) -> Problem:
    """The problem whose parameter vectors an engine integrates: that of one subject, or this one if runs are alike."""
    return subjects_of(problem).problem if problem.is_population else problem


def typical_of(problem: Problem) -> Problem:
    """The problem that has the targets: that of a population's typical subject, or this one if runs are alike."""
    return subjects_of(problem).typical if problem.is_population else problem


class Subjects:
    """The subjects of a problem. Each is a vector of the parameters of `model`, and so one lane of an engine.

    The population's parameters are `points` [..., parameters], and a subject's are `values` [..., values]. Effects are
    η = `effects.root(points) @ normals`. Leading axes broadcast.

    Attributes:
        problem: one run of each experiment, without random effects. It has the population's controls, columns and time
            points, so a layout serves both.
        covariates: for each experiment, the `Covariate`s by name.
        source: for each value but the covariates' offsets, the parameter that is its typical value.
        incidence: [values, effects], 1 where an effect acts on a value.
    """

    def __init__(self, problem: Problem) -> None:
        self.effects, names = problem.effects, problem.model.parameters
        self.covariates = [
            {name: each for name, each in experiment.controls.items() if isinstance(each, Covariate)}
            for experiment in problem.experiment_set.experiments
        ]
        edges = {name: {each.end for each in self.effects.effects if each.parameter == name} for name in problem.random}
        occasions = {name: sorted(ends)[:-1] for name, ends in edges.items() if len(ends) > 1}
        self.model = SubjectModel(problem.model, occasions, problem.covariates)
        self.source: Indices = np.array(
            [*range(len(names)), *(names.index(name) for name, times in occasions.items() for _ in times)]
        )
        starts = np.concatenate([np.full(len(names), -np.inf), *occasions.values()])
        self.incidence = np.zeros((len(self.model.parameters), len(self.effects)))
        for place, (name, _, start, end) in enumerate(self.effects.effects):
            during = (start <= starts) & (starts < end)
            self.incidence[: len(starts), place] = during & (self.source == names.index(name))
        laws = np.array([self.effects.laws.get(names[index], "normal") for index in self.source])
        self._is_lognormal, self._logit = laws == "lognormal", np.flatnonzero(laws == "logit")
        self._arguments = _single_runs(problem)
        self._prior, self._reference = problem.ordered_prior, problem.reference_point

    @cached_property
    def problem(self) -> Problem:
        rng, groups = np.random.default_rng(0), len(self.covariates)
        drawn = np.vstack([self.draw(self._prior, -(-_SURVEYED // groups), rng, group) for group in range(groups)])
        names, typical = self.model.parameters, self.values(self._reference, np.zeros(len(self.effects)))
        drawn = np.where(np.isfinite(drawn), drawn, typical)
        own: dict[str, Any] = {
            "model": self.model,
            "prior": SamplePrior(names, drawn, np.full(len(drawn), 1 / len(drawn))),
        }
        own |= {"reference": dict(zip(names, typical, strict=True)), "nodes": None, "target": None}
        return Problem(**self._arguments | own)

    @cached_property
    def typical(self) -> Problem:
        """One run of each experiment, by a subject with typical values and median covariates. It has the targets."""
        return Problem(**self._arguments)

    def values(self, points: Array, effects: Array, offsets: Array | None = None) -> Array:
        """Subjects' values, from their `effects` η [..., effects] and their covariates' `offsets` [..., covariates]."""
        own = self._linked(points, effects)[0]
        offsets = np.zeros(len(self.model.offsets)) if offsets is None else offsets
        shape = np.broadcast_shapes(own.shape[:-1], offsets.shape[:-1])
        return np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in (own, offsets)], axis=-1)

    def derivatives(self, points: Array, effects: Array) -> tuple[Array, Array]:
        """Those of `values` in the parameters at fixed η [..., values, parameters], and in η [..., values, effects]."""
        padding = [(0, 0)] * (max(points.ndim, effects.ndim) - 1) + [(0, len(self.model.offsets))]
        by_typical, by_shift = (np.pad(each, padding)[..., None] for each in self._linked(points, effects)[1:])
        sources = np.append(self.source, [-1] * len(self.model.offsets))[:, None] == np.arange(points.shape[-1])
        return by_typical * sources, by_shift * self.incidence

    def from_normals(self, points: Array, normals: Array, offsets: Array | None = None) -> Array:
        """`values`, from standard normals [..., effects]."""
        return self.values(points, (self.effects.root(points) @ normals[..., None])[..., 0], offsets)

    def normal_derivatives(self, points: Array, normals: Array) -> tuple[Array, Array]:
        """Those of `from_normals` in the parameters at fixed normals, and in the normals."""
        root = self.effects.root(points)
        by_point, by_effect = self.derivatives(points, (root @ normals[..., None])[..., 0])
        moved = (self.effects.root_jacobian(points) @ normals[..., None, :, None])[..., 0]
        return by_point + by_effect @ moved.mT, by_effect @ root

    @np.errstate(all="ignore")
    def _linked(self, points: Array, effects: Array) -> tuple[Array, Array, Array]:
        """The values without offsets, and their derivatives in their typical value and in the sum of their effects."""
        typical, shift = np.broadcast_arrays(points[..., self.source], effects @ self.incidence[: len(self.source)].T)
        by_typical = np.exp(shift * self._is_lognormal)
        values = np.where(self._is_lognormal, typical * by_typical, typical + shift)
        by_shift, own = np.where(self._is_lognormal, values, 1.0), self._logit
        values[..., own] = special.expit(special.logit(typical[..., own]) + shift[..., own])
        by_shift[..., own] = values[..., own] * (1 - values[..., own])
        by_typical[..., own] = by_shift[..., own] / (typical[..., own] * (1 - typical[..., own]))
        return values, by_typical, by_shift

    def offsets(self, group: int, uniforms: Array) -> Array:
        """How far covariates lie from their medians in that experiment, at the quantiles `uniforms` [..., covariates].

        One that is a number or a `Control` there has the offset zero.
        """
        found = np.zeros(uniforms.shape)
        for place, name in enumerate(self.model.offsets):
            if covariate := self.covariates[group].get(name):
                found[..., place] = covariate.quantile(uniforms[..., place]) - covariate.low
        return found

    def draw(self, prior: Prior, count: int, rng: np.random.Generator, group: int | None = None) -> Array:
        """Subjects [count, values] of an experiment, each from a population of its own that is drawn from `prior`.

        Without a `group`, each covariate's place holds a uniform number, for `offsets`.
        """
        size, points = len(self.effects), rng.permutation(prior.draw(count, rng))
        normals, uniforms = np.split(sobol(count, max(size + len(self.model.offsets), 1), rng), [size], axis=1)
        uniforms = uniforms[:, : len(self.model.offsets)]
        offsets = uniforms if group is None else self.offsets(group, uniforms)
        return self.from_normals(points, special.ndtri(normals), offsets)


def _single_runs(problem: Problem) -> dict[str, Any]:
    """The problem's arguments, without random effects, with one run of each experiment and covariates at the median."""

    def fixed(controls: Mapping[str, Any] | None) -> Any:
        return controls and {
            name: Control.fixed(each.low) if isinstance(each, Covariate) else each for name, each in controls.items()
        }

    arguments = problem.arguments() | {"random": None, "shared_times": False, "controls": fixed(problem.controls)}
    if problem.experiments is not None:
        arguments["experiments"] = {
            name: each.replace(controls=fixed(each.controls), repeats=Settled(1), cost=0)
            for name, each in as_experiments(problem.experiments).items()
        }
    return arguments
