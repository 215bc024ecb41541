"""Random effects: how a parameter varies between subjects and between occasions, about its typical value."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyoed import checks
from pyoed.arrays import Array, Mask
from pyoed.errors import InputError, InputTypeError, PyOEDWarning
from pyoed.messages import listed, unknown
from pyoed.probability.nodes import Nodes
from pyoed.problem.statement import Statement
from pyoed.problem.time_tolerance import is_after
from pyoed.size_limits import check_size

LAWS = ("lognormal", "normal", "logit")
_STRAY_MASS = 0.01  # the share of the prior that may state no valid distribution of effects
_WIDEST = 3.0  # a log-normal sd past which a percentage is the likelier meaning


class Random(Statement):
    """A random effect η ~ N(0, sd²) on a parameter, drawn for each run: a subject, or a batch.

    Args:
        sd: a number, or the name of one of the model's parameters, which the dynamics need not use.
        law: with the typical value θ, a subject has θ·exp(η) under "lognormal", θ + η under "normal", and
            expit(logit θ + η) under "logit".
        occasions: the times at which the effect is drawn anew.
        correlations: by other random parameter, a number or a parameter's name. It holds between effects with the
            same occasions, and needs stating on one side only.
    """

    def __init__(
        self,
        sd: float | str,
        *,
        law: str = "lognormal",
        occasions: ArrayLike = (),
        correlations: Mapping[str, float | str] | None = None,
    ) -> None:
        self.sd = sd if isinstance(sd, str) else checks.as_number("A random effect's sd, unless a name,", sd, least=0)
        if not isinstance(law, str) or law not in LAWS:
            raise InputError(unknown("law", law, LAWS))
        self.law = law
        self.occasions = tuple(checks.as_vector("occasions", occasions, limit="random effects").tolist())
        if (np.diff(self.occasions) <= 0).any():
            raise InputError("occasions must increase. List the times at which the effect is drawn anew.")
        given = {} if correlations is None else checks.as_mapping("correlations", correlations, '{"V": 0.5}')
        for name, value in given.items():
            if not isinstance(value, str) and abs(checks.as_number(f"The correlation with {name!r}", value)) >= 1:
                raise InputError(f"The correlation with {name!r} must lie strictly between -1 and 1, got {value:g}.")
        self.correlations = given or None


def as_random(random: Any) -> dict[str, Any]:
    """The argument `random` of a problem, checked for its form."""
    given = {} if random is None else checks.as_mapping("random", random, '{"CL": pyoed.Random(0.3)}')
    for name, each in given.items():
        if not _listed(each) or not all(isinstance(item, Random) for item in _listed(each)):
            raise InputTypeError(f"random[{name!r}] must be a pyoed.Random(sd), or a list of them; got {each!r}.")
    return given


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


class Effect(NamedTuple):
    """One draw, which acts on `parameter` from `start` to `end`."""

    parameter: str
    random: Random
    start: float
    end: float


class RandomEffects:
    """The effects η ~ N(0, Ω) of one subject. Ω is a function of `points` [..., parameters] of the population.

    Attributes:
        effects: one for each `Random` and each of its occasions.
        laws: by random parameter.
        sizing: the mask of the parameters that are a standard deviation or a correlation.
    """

    def __init__(self, random: Mapping[str, Any], parameters: Sequence[str], start: float) -> None:
        self.parameters, self.effects, self.laws = list(parameters), list[Effect](), dict[str, str]()
        for name, given in random.items():
            self._index("random", name)
            if len(laws := {each.law for each in _listed(given)}) > 1:
                raise InputError(f"The effects on {name!r} add up on one scale, so give them one law: {listed(laws)}.")
            self.laws[name] = laws.pop()
            for each in _listed(given):
                edges = [-np.inf, *(time for time in each.occasions if is_after(time, start, start)), np.inf]
                self.effects += [Effect(name, each, *pair) for pair in zip(edges, edges[1:], strict=False)]
        check_size("random effects", size := len(self.effects), "Each occasion counts. Use fewer.")
        # Standard deviations [effects] and correlations [effects, effects] are affine in the parameters.
        self._sd, self._sd_slopes = np.zeros(size), np.zeros((len(parameters), size))
        self._correlation, self._correlation_slopes = np.eye(size), np.zeros((len(parameters), size, size))
        for place, effect in enumerate(self.effects):
            if isinstance(sd := effect.random.sd, str):
                self._sd_slopes[self._index(f"the sd of {effect.parameter!r}", sd), place] = 1
            else:
                self._sd[place] = sd
        for (first, second), value in self._pairs().items():
            if isinstance(value, str):
                self._correlation_slopes[self._index("correlations", value), [first, second], [second, first]] = 1
            else:
                self._correlation[[first, second], [second, first]] = value
        self.sizing: Mask = self._sd_slopes.sum(axis=1) + self._correlation_slopes.sum(axis=(1, 2)) > 0
        for name in (name for name in self.laws if self.sizing[self.parameters.index(name)]):
            raise InputError(f"{name!r} sizes a random effect, so it belongs to the population. Drop its own effect.")

    def __len__(self) -> int:
        return len(self.effects)

    def _index(self, where: str, name: str) -> int:
        if name not in self.parameters:
            raise InputError(
                f"In {where}: {unknown('parameter', name, self.parameters)} "
                "What varies or is to be learnt is one of the Model's parameters, with an entry in the prior."
            )
        return self.parameters.index(name)

    def _pairs(self) -> dict[tuple[int, int], float | str]:
        """The stated correlation of each pair of effects."""
        pairs: dict[tuple[int, int], float | str] = {}
        for place, own in enumerate(self.effects):
            for name, value in (own.random.correlations or {}).items():
                where, others = f"In the correlations of {own.parameter!r}", self.laws.keys() - {own.parameter}
                if name not in others:
                    raise InputError(f"{where}: {unknown('other random parameter', name, sorted(others))}")
                mates = [k for k, each in enumerate(self.effects) if (each.parameter, *each[2:]) == (name, *own[2:])]
                if len(mates) != 1:
                    raise InputError(f"{where}: {name!r} needs exactly one effect with the same occasions.")
                if pairs.setdefault((min(place, mates[0]), max(place, mates[0])), value) != value:
                    raise InputError(f"{where}: {name!r} states another correlation for the pair. Keep one.")
        return pairs

    def deviations(self, points: Array) -> Array:
        """The standard deviations [..., effects]."""
        return self._sd + points @ self._sd_slopes

    def correlations(self, points: Array) -> Array:
        """[..., effects, effects]."""
        return self._correlation + np.tensordot(points, self._correlation_slopes, 1)

    def covariance_jacobian(self, points: Array) -> Array:
        """The derivative of Ω in each parameter, [..., parameters, effects, effects]."""
        sd = self.deviations(points)[..., None, :]
        half = self._sd_slopes[:, :, None] * self.correlations(points)[..., None, :, :] * sd[..., None, :]
        return half + half.mT + sd[..., None] * self._correlation_slopes * sd[..., None, :]

    def root(self, points: Array) -> Array:
        """The lower triangular L [..., effects, effects] with Ω = L Lᵀ; NaN where the correlations are impossible."""
        return self.deviations(points)[..., None] * self._correlation_root(points)

    def root_jacobian(self, points: Array) -> Array:
        """The derivative of `root`, [..., parameters, effects, effects], by that of a Cholesky factor (Murray 2016)."""
        root = self._correlation_root(points)[..., None, :, :]
        inverse, lower = np.linalg.inv(root), np.tri(len(self)) - np.eye(len(self)) / 2
        moved = root @ (lower * (inverse @ self._correlation_slopes @ inverse.mT))
        return self._sd_slopes[:, :, None] * root + self.deviations(points)[..., None, :, None] * moved

    def _correlation_root(self, points: Array) -> Array:
        matrices = self.correlations(points)
        valid = _is_definite(matrices)[..., None, None]
        return np.where(valid, np.linalg.cholesky(np.where(valid, matrices, np.eye(len(self)))), np.nan)

    def check(self, reference: Array, nodes: Nodes) -> None:
        """Refuse a reference point, or more than a trace of the prior, at which the effects have no distribution."""
        points, masses = np.vstack([reference, nodes.values]), np.append(1, nodes.masses)
        faults = {"the correlations form no positive definite matrix": ~_is_definite(self.correlations(points))}
        for effect, sd in zip(self.effects, self.deviations(points).T, strict=True):
            name, typical = effect.parameter, points[:, self.parameters.index(effect.parameter)]
            faults[f"the standard deviation {effect.random.sd!r} is negative"] = sd < 0
            if effect.random.law == "logit":
                faults[f"{name!r}, whose law is 'logit', lies outside (0, 1)"] = (typical <= 0) | (typical >= 1)
            elif effect.random.law == "lognormal":
                faults[f"{name!r} is 0, which no factor changes as law='normal' would"] = typical == 0
        for fault, where in faults.items():
            if masses @ where > _STRAY_MASS:
                place = "At the reference point" if where[0] else f"On {masses @ where:.0%} of the prior"
                raise InputError(f"{place}, {fault}. Change the prior, or the random effects.")
        for effect, sd in zip(self.effects, self.deviations(reference), strict=True):
            if effect.random.law == "lognormal" and sd > _WIDEST:
                text = (
                    f"The random effect on {effect.parameter!r} has the sd {sd:g}, which is that of its natural "
                    f"logarithm. For {sd:g}%, write {sd / 100:g}; for the parameter's own units, give law='normal'."
                )
                warnings.warn(text, PyOEDWarning, stacklevel=3)


def _is_definite(matrices: Array) -> Mask:
    return np.all(np.linalg.eigvalsh(matrices) > 1e-12, axis=-1)
