"""What a study must achieve: standard deviations, relative standard errors and powers, by name."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from pyoed.arrays import Array
from pyoed.checks import as_mapping, as_number
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.forecast import forecast
from pyoed.evaluate.power import power as power_of
from pyoed.messages import unknown
from pyoed.problem.criteria import as_method
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.simulation.scope import names_of, unknown_parameters

Kind = Literal["sd", "rse", "power"]
_WORDS = {"sd": "standard deviation of", "rse": "relative standard error of", "power": "power for"}


class Requirement(NamedTuple):
    kind: Kind
    name: str
    wanted: float

    @property
    def label(self) -> str:
        return f"{_WORDS[self.kind]} {self.name}"

    def shown(self, figure: float) -> str:
        return f"{figure:.3g}" if self.kind == "sd" or not np.isfinite(figure) else f"{figure:.1%}"


@dataclass(frozen=True)
class Attainment:
    """What one design achieves. The arrays are [requirements].

    Attributes:
        figures: in each requirement's own terms.
        needed: the standard deviation at which the requirement is just met.
        ratios: the design's standard deviation over the `needed` one. At most 1 meets it.
        ratios_now: the same before the experiment.
        error: the largest relative Monte Carlo error of a ratio.
    """

    figures: Array
    needed: Array
    ratios: Array
    ratios_now: Array
    error: float
    warnings: list[str]

    @property
    def worst(self) -> float:
        return float(self.ratios.max())

    @property
    def suffices(self) -> bool:
        return self.worst <= 1 + 1e-9


class Requirements:
    """The checked arguments of `smallest`. `level` is that of the Wald tests, and `method` the population matrix's."""

    def __init__(self, problem: Problem, given: Mapping[Kind, Any], level: float, method: str) -> None:
        if problem.has_rivals:
            raise InputError("A precision is that of one model's parameters or predictions. Take one of the rivals.")
        self.problem, self.level = problem, as_number("level", level, above=0)
        self._method = as_method(method)
        self.each = [
            self._checked(kind, name, wanted)
            for kind, figures in given.items()
            if figures is not None
            for name, wanted in as_mapping(kind, figures, f"{{{problem.model.parameters[0]!r}: 0.1}}").items()
        ]
        if not self.each:
            raise InputError('Say what the study must reach: sd={"k": 0.1}, rse={"k": 0.2} or power={"effect": 0.8}.')

    def _checked(self, kind: Kind, name: str, wanted: Any) -> Requirement:
        problem = self.problem
        known = names_of(problem, unknown_parameters(problem.ordered_prior))
        if name in problem.model.parameters and name not in known:
            raise InputError(f"The prior gives {name!r} as a number, so it is known. Give it a distribution.")
        if name not in (offered := [*known, *problem.targets]):
            raise InputError(f"In {kind}: {unknown('parameter or target', name, offered)}")
        wanted = as_number(f"{kind}[{name!r}]", wanted, above=0)
        if kind != "sd" and wanted >= 1 + (kind == "rse"):
            raise InputError(f"{kind}[{name!r}] is a share, such as {wanted / 100:g} for {wanted:g}%; got {wanted:g}.")
        if kind == "power" and wanted <= self.level:
            raise InputError(f"Any design has a power of {self.level:g}, the level of the test. Ask for more.")
        return Requirement(kind, name, wanted)

    def attained(self, design: Design, seed: int, engine: str) -> Attainment:
        """What the design achieves, by `forecast` and `power`. Their warnings are kept, and not raised."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PyOEDWarning)
            table = forecast(self.problem, design, seed=seed, engine=engine, method=self._method)
            rows = [self._row(each, table.loc[each.name], design, engine) for each in self.each]
        figures, needed, ratios, ratios_now, errors = np.array(rows, dtype=float).T
        ratios, ratios_now = (np.where(np.isnan(each), np.inf, each) for each in (ratios, ratios_now))
        notes = [str(each.message) for each in caught if issubclass(each.category, PyOEDWarning)]
        error = float(np.where(np.isfinite(errors), errors, 0).max())
        return Attainment(figures, needed, ratios, ratios_now, error, list(dict.fromkeys(notes)))

    @np.errstate(all="ignore")
    def _row(self, requirement: Requirement, row: Any, design: Design, engine: str) -> tuple[float, ...]:
        kind, name, wanted = requirement
        size = np.float64(1 if kind == "sd" else abs(row["mean"]))
        if not size > (1e-3 * row["sd_now"] if kind != "sd" and np.isfinite(row["sd_now"]) else 0):
            raise InputError(f"The {requirement.label} has no meaning, since {name!r} is expected to be 0. Use sd=.")
        if kind == "power":
            found = power_of(self.problem, design, name, self.level, engine=engine, method=self._method)
            needed = _noncentrality(wanted, self.level)
            return found, size / needed, needed / np.float64(_noncentrality(found, self.level)), np.inf, 0
        needed, after = wanted * size, np.float64(row["sd_after"])
        return after / size, needed, after / needed, row["sd_now"] / needed, row["stderr"] / after

    def described(self, attainment: Attainment, only_missed: bool = False) -> list[str]:
        return [
            f"the {each.label} is {each.shown(figure)} (wanted {each.shown(each.wanted)})"
            for each, figure, ratio in zip(self.each, attainment.figures, attainment.ratios, strict=True)
            if ratio > 1 or not only_missed
        ]


def _noncentrality(power: float, level: float) -> float:
    """The effect, in standard errors, that a two-sided Wald test detects with that power."""
    critical, largest = -special.ndtri(level / 2), 40.0

    def excess(effect: float) -> float:
        return float(special.ndtr(effect - critical) + special.ndtr(-effect - critical) - min(power, 1 - 1e-15))

    return float(optimize.brentq(excess, 0, largest)) if excess(0) < 0 else 0.0
