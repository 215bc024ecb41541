"""Which states must keep their digits while they are tiny.

Following a state down through hundreds of decades takes many steps, and is seldom of use. It is of use where the
state is read in logarithms or in a ratio, decides on a switch, or may grow again by itself, and in all that feeds
such a state. Trials at scattered points find these.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csgraph

from pyoed.arrays import Array, Mask
from pyoed.probability.noise import TINY
from pyoed.problem.setting import Setting
from pyoed.spec.continuation import factorised
from pyoed.spec.symbols import as_function, column, evaluated
from pyoed.spec.system import SIGNED_FLOOR

_PLAIN, _SHOWN, _DEEP = 1e-6, 1e-30, 1e-200  # floors of states that keep their sign, as shares of their size
_VANISHING = 1e-6  # states whose ratio is read are followed all the way if a trial run takes them all below this
_SIGNED_DEEP = 1e-9  # about a zero that is crossed, digits are lost to cancellation anyway
_TINY = 1e-12
_GROWTH = 3.0  # an error that can grow by no more than e to this power is harmless


class Survey(NamedTuple):
    """What trial runs have shown."""

    sizes: Array  # [states]
    signed: Mask  # [states]
    parameters: Array  # [runs, parameters]
    times: Array
    levels: Array  # [times and runs, states]: the states as shares of their sizes


def floors(setting: Setting, survey: Survey, output: Any, noise: Array, decisive: Mask) -> Array:
    """The floors of a `System` that reads `output`, a function of `(t, x, u, p)`.

    `noise` [outputs] is the error that a small output may have; it is zero where the output itself is shown, and
    `TINY` where the next output gives its logarithm.
    """
    equations, model, trial = setting.equations, setting.model, _Trial(setting, survey)
    changed = equations.dependence(equations.effects, "x").reshape(
        len(model.events), len(model.states), len(model.states)
    )
    scaled = np.zeros(len(model.states), dtype=bool)
    for event, reads in zip(model.events, changed, strict=True):
        scaled |= reads[np.isin(list(model.states), list(event.then))].any(axis=0)
    alone, together = trial.singular(output)
    vanishing = [group for group in together if (survey.levels[:, group].max(axis=1, initial=0) < _VANISHING).any()]
    fragile: Any = np.any([*alone, *vanishing], axis=0)
    deep = decisive | scaled | fragile | np.any(np.vstack(trial.singular(equations.rate)), axis=0) | trial.unstable()
    if equations.blocks:
        deep |= np.any(np.vstack(trial.singular(_newton_steps(equations.rate, equations.blocks))), axis=0)
    if len(scaled_outputs := np.flatnonzero(noise[:-1] == TINY)):
        noise = noise.copy()
        noise[scaled_outputs] = np.exp(trial.least(output)[scaled_outputs + 1])
    fine: Any = (np.abs(trial.slopes(output, 8)) * survey.sizes > 1e7 * noise[:, None]).any(axis=0) | together
    fine = fine.any(axis=0)
    fragile, deep, fine = (equations.upstream(model, each) for each in (fragile, deep, fine))
    unsigned = np.where(deep, _DEEP, np.where(fine, _SHOWN, _PLAIN))
    return np.where(survey.signed, np.where(fragile, _SIGNED_DEEP, SIGNED_FLOOR), unsigned)


def _newton_steps(rate: Any, blocks: tuple[tuple[int, ...], ...]) -> Any:
    """The algebraic states after a step of Newton's method. It is singular where their equations turn so."""
    symbols = rate.sx_in()
    pairs = [(rate(*symbols)[list(block)], symbols[1][list(block)]) for block in blocks]
    return as_function(symbols, column(z - factorised(residual, z)[1].solve(residual) for residual, z in pairs))


class _Trial:
    def __init__(self, setting: Setting, survey: Survey) -> None:
        self.setting, self.survey, self.count = setting, survey, len(survey.sizes)
        self._jacobians: dict[int, Any] = {}

    def _points(self, number: int) -> list[Array]:
        """Times, states, controls and parameters, each [size, number]. Half of the controls are at a bound."""
        rng, survey, rules = np.random.default_rng(0), self.survey, self.setting.control_rules
        parts = [rules.slices[name] for name in self.setting.model.controls]
        bounds = np.array([[rules.low[part].min(), rules.high[part].max()] for part in parts]).reshape(-1, 2)
        places = np.clip(rng.uniform(-0.5, 1.5, (len(bounds), number)), 0, 1)
        signs = np.where(survey.signed[:, None], rng.choice([-1, 1], (self.count, number)), 1)
        return [
            rng.choice(survey.times, (1, number)),
            survey.sizes[:, None] * signs * 10 ** rng.uniform(-1.5, 0.3, (self.count, number)),
            bounds[:, :1] + places * np.diff(bounds),
            survey.parameters[rng.integers(len(survey.parameters), size=number)].T,
        ]

    def _evaluate(self, function: Any, points: list[Array]) -> Array:
        """The Jacobian in the states, [points, results, states]."""
        if id(function) not in self._jacobians:
            symbols = function.sx_in()
            self._jacobians[id(function)] = as_function(symbols, ca.jacobian(function(*symbols), symbols[1]).T)
        found = evaluated(self._jacobians[id(function)], *(each.T for each in points))
        return np.where(np.isfinite(found), found, 0).reshape(len(found), function.nnz_out(0), self.count)

    def slopes(self, function: Any, number: int) -> Array:
        return self._evaluate(function, self._points(number))

    def least(self, function: Any) -> Array:
        """Each result's least value, also with the states all but gone; -inf if it has none somewhere."""
        times, states, controls, parameters = self._points(8)
        states[:, ::2] *= _TINY
        return np.nan_to_num(evaluated(function, times.T, states.T, controls.T, parameters.T), nan=-np.inf).min(axis=0)

    def singular(self, function: Any) -> tuple[Mask, Mask]:
        """[results, states] twice: whose relative change still matters when it alone is tiny, and when all are."""
        points = self._points(4)

        def effect(tiny: Mask) -> Array:
            states = points[1] * np.where(tiny, _TINY, 1)[:, None]
            return np.abs(self._evaluate(function, [points[0], states, *points[2:]]) * states.T[:, None, :])

        groups = np.arange(self.count) % 16  # beyond that, states take their turns in groups
        usual, choices = effect(groups < 0), [groups >= 0, *(groups == group for group in np.unique(groups))]
        together, *alone = (tiny & (effect(tiny) > 1e-4 * usual).any(axis=0) for tiny in choices)
        return np.logical_or.reduce(alone), together

    def unstable(self) -> Mask:
        """The states of every loop that is unstable somewhere, also with some of the states all but gone."""
        rate, found = self.setting.equations.rate, np.zeros(self.count, dtype=bool)
        points = self._points(int(np.clip(200_000 // self.count**2, 16, 512)))
        points[1] = points[1] * np.where(np.random.default_rng(1).random(points[1].shape) < 0.4, _TINY, 1)
        slopes = self._evaluate(rate, points)
        labels = csgraph.connected_components(self.setting.equations.dependence(rate, "x"), connection="strong")[1]
        for loop in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            own = slopes[: max(8192 // len(loop) ** 2, 16), loop[:, None], loop]
            own, implicit = np.clip(own, -1e100, 1e100), np.isin(loop, self.setting.equations.implicit)
            if implicit.all():
                continue
            if implicit.any():  # the Schur complement is the Jacobian of the other states, with these solved for
                rates, residuals = own[:, ~implicit], own[:, implicit]
                following = np.linalg.pinv(residuals[..., implicit]) @ residuals[..., ~implicit]
                own = np.clip(np.nan_to_num(rates[..., ~implicit] - rates[..., implicit] @ following), -1e100, 1e100)
            spectrum = np.linalg.eigvals(own)
            growth = spectrum.real.max(axis=1) - 1e-8 * np.abs(spectrum).max(axis=1)
            found[loop] = (growth * self.setting.span > _GROWTH).any()
        return found
