"""A problem's constraints on an engine: their outputs on a grid of times, and whether they hold in between."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.probability.nodes import Nodes
from pyoed.probability.prior import SamplePrior
from pyoed.probability.random_numbers import generator
from pyoed.problem.problem import Problem
from pyoed.problem.subjects import lanes_of, subjects_of
from pyoed.problem.time_points import experiments_of, joined_time_points, times_of
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.simulation.effort import Effort
from pyoed.simulation.simulator import Simulator
from pyoed.spec.batch import Batch

_CHECK = 30  # a random stream that no search tunes on
_TAIL, _MOST_DRAWS = 20, 2**16  # the violating draws expected at a constraint's probability; the cap on all draws
_HELD = 2**22  # numbers
_ROUNDING = 1e-9  # of a limit, or of the output's size where that is zero: no excess so small counts


class Share(NamedTuple):
    """How one constraint fares in one experiment."""

    experiment: int
    constraint: int
    share: float  # of the prior, on which it holds at all times of its window
    least: float  # the output stays above this with the constraint's probability
    most: float  # and likewise below this


class ConstraintCheck:
    """With a `population`, the simulator is that of its subjects, and each draw is a subject of a drawn population.

    Groups whose covariates have different distributions get draws of their own, one block after another.
    """

    def __init__(self, simulator: Simulator, population: Problem | None = None) -> None:
        self.simulator, self.problem, self.population = simulator, simulator.problem, population
        groups = subjects_of(population).covariates if population else [{}] * len(self.problem.schedule_rules.runs)
        kinds = [sorted((name, id(each.distribution)) for name, each in group.items()) for group in groups]
        self._firsts, self._block = np.unique([kinds.index(each) for each in kinds], return_inverse=True)
        self.names, constraints = list(self.problem.constraints), self.problem.constraints.values()
        self.low, self.high = np.array([each.range for each in constraints]).T
        states = self.problem.model.states
        self._is_formula = [not isinstance(each.output, str) or each.output not in states for each in constraints]
        self.probability = np.array([each.probability for each in constraints])
        start, settings = self.problem.model.t0, self.problem.experiment_set.settings
        self.windows = np.array([[each.between(start, own.horizon) for each in constraints] for own in settings])
        """[experiments, constraints, 2]: the first and the last time at which each holds."""

    @classmethod
    def of(cls, problem: Problem, engine: str) -> "ConstraintCheck":
        return cls(Simulator(lanes_of(problem), engine), problem if problem.is_population else None)

    def members(self, draws: Nodes) -> Mask:
        """[experiments, draws]: which of those from `draws` count in each experiment."""
        return self._block[:, None] == np.arange(len(draws.masses)) * len(self._firsts) // len(draws.masses)

    def applies(self, time_points: Array) -> Mask:
        """[time points, constraints, 1]: which lie in a constraint's window."""
        windows, times = self.windows[experiments_of(time_points)], times_of(time_points)[:, None]
        return ((windows[..., 0] <= times) & (times <= windows[..., 1]))[..., None]

    def draws(self, count: int, rng: np.random.Generator) -> Nodes:
        """`count` weighted draws from the prior. A point guess or a small table of samples is taken whole."""
        if self.population:
            subjects, uncertain = subjects_of(self.population), self.population.ordered_prior
            drawn = np.vstack([subjects.draw(uncertain, count, rng, group) for group in self._firsts])
            return Nodes(drawn, np.full(len(drawn), 1 / count))
        prior = self.problem.ordered_prior
        if prior.is_point or (isinstance(prior, SamplePrior) and len(prior.values) <= count):
            return (
                Nodes(*prior.summary_points)
                if isinstance(prior, SamplePrior)
                else Nodes(prior.draw(1, rng), np.ones(1))
            )
        return Nodes(prior.draw(count, rng), np.full(count, 1 / count))

    @cached_property
    def count(self) -> int:
        """The number of draws in a check: enough for `_TAIL` violations at the highest probability, within a cap."""
        needed = _TAIL / max(1 - self.probability.max(), _TAIL / _MOST_DRAWS)
        return max(Effort.of(self.simulator).checked_draws, 2 ** int(np.ceil(np.log2(needed))))

    @cached_property
    def checked(self) -> Nodes:
        """The prior draws on which every design is checked."""
        return self.draws(self.count, generator(0, _CHECK))

    @property
    def is_sampled(self) -> bool:
        return len(self.checked.masses) == self.count * len(self._firsts)

    def time_points(self, experiments: Sequence[int], count: int) -> Array:
        """About `count` even times in each experiment, more early and in windows, and both sides of each break."""
        problem, grids = self.problem, [np.empty(0)] * len(self.problem.experiment_set.experiments)
        for number in experiments:
            setting, start = problem.experiment_set.settings[number], problem.model.t0
            edges = [each[1:-1] for each in setting.control_rules.edges.values()]
            breaks = np.concatenate([problem.equations.fixed_dose_times, *edges])
            shares = np.append(np.linspace(0, 1, count + 1), np.geomspace(1e-2, 2, count // 16) / count)
            before = breaks - 1e-8 * setting.span - 2 * time_tolerance(breaks, start)
            windows = np.minimum(self.windows[number], setting.horizon)
            windows = windows[np.diff(windows)[:, 0] < setting.span]
            within = np.linspace(windows[:, 0], windows[:, 1], 2 + count // 4).ravel()
            times = np.concatenate([start + setting.span * shares, breaks, before, within])
            steady = problem.experiment_set.experiments[number].times[-1:]
            grids[number] = np.union1d(np.clip(times, start, setting.horizon), steady[np.isinf(steady)])
        return joined_time_points(grids)

    def batch(self, nodes: Array, time_points: Array) -> Batch:
        systems = self.simulator.systems_for("limits", output=self.problem.equations.limited)
        return self.simulator.batch(nodes, time_points, systems.plain, systems.calendar.timeline(time_points))

    def values(self, nodes: Array, controls: Array, time_points: Array) -> Array:
        """The constrained outputs [time points, constraints, draws]; NaN where the model fails."""
        return self.simulator.propagate(self.batch(nodes, time_points), controls, strict=False)

    def extremes(self, nodes: Array, controls: Array, time_points: Array) -> Array:
        """The least and the largest value [2, constraints, draws] in the windows; infinite where the model fails."""
        parts = np.array_split(nodes, 1 + len(nodes) * len(time_points) * len(self.names) // _HELD)
        tables = (self.values(part, controls, time_points) for part in parts if len(part))
        own: dict[str, Any] = {"axis": 0, "where": self.applies(time_points)}
        ends = [[each.min(initial=np.inf, **own), each.max(initial=-np.inf, **own)] for each in tables]
        least, most = np.concatenate(ends, axis=2)
        return np.array([np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)])

    @cached_property
    def _usual(self) -> Array:
        """The median magnitude [constraints] of each output, at the reference point under the middle controls."""
        problem = self.problem
        found = self.values(problem.reference_point[None], problem.control_rules.middle, self.time_points([0], 16))
        return np.median(np.abs(np.nan_to_num(found[:, :, 0], posinf=0, neginf=0)), axis=0)

    @cached_property
    def allowed(self) -> Array:
        """[2, constraints]: the limits, widened by what rounding can do to an output that rests on one."""
        limits = np.array([self.low, self.high])
        return limits + _ROUNDING * np.where(limits == 0, self._usual, np.abs(limits)) * [[-1], [1]]

    def _outside(self, index: int, resolved: bool) -> Any:
        """The function `(t, x, u, p)` that is 1 while an output is past its limits, from its window's start on.

        If `resolved`, the output is integrated too, so that the steps follow it where it is sharper than the states.
        """
        import casadi as ca

        symbols, (low, high) = self.problem.equations.limited.sx_in(), self.allowed[:, index].tolist()
        value = self.problem.equations.limited(*symbols)[index]
        past = [value < low] * bool(np.isfinite(low)) + [value > high] * bool(np.isfinite(high))
        first = self.windows[:, index, 0].max()
        past = [(symbols[0] >= first) * each for each in past] if first > self.problem.model.t0 else past
        sizes = [abs(each) for each in (low, high, self._usual[index]) if np.isfinite(each)]
        rates = [sum(past), *[ca.atan(value / (max(sizes) or 1))] * resolved]
        return ca.Function("f", symbols, [ca.vertcat(*rates) / self.problem.setting.span])

    def _stays(self, index: int, nodes: Array, controls: Array, experiment: int, resolved: bool) -> Mask:
        """Which draws spend no time outside. The integrator finds each crossing, as it does any switch."""
        first, last = np.minimum(
            self.windows[experiment, index], self.problem.experiment_set.settings[experiment].horizon
        )
        if first == last:
            return np.ones(len(nodes), dtype=bool)
        integrand = partial(self._outside, index, resolved)
        systems = self.simulator.systems_for(("outside", index, resolved), integrand=integrand)
        end = np.array([[experiment, last]])
        batch = self.simulator.batch(nodes, end, systems.plain, systems.calendar.timeline(end))
        spent = self.simulator.propagate(batch, controls, strict=False)[0, 0]
        stays, failed = spent == 0, np.isnan(spent)
        if resolved and failed.any():  # an output may be too rough to integrate, and still keep its limits
            stays[failed] = self._stays(index, nodes[failed], controls, experiment, False)
        return stays

    def check(self, controls: Array, experiments: Sequence[int]) -> list[Share]:
        """The share of the prior that keeps each constraint in each experiment, on draws that no search tunes on."""
        members, found = self.members(self.checked), []
        for number in experiments:
            nodes, masses = (each[members[number]] for each in self.checked)
            time_points = self.time_points([number], 64 if len(masses) > 256 else 2048)
            least, most = self.extremes(nodes, controls, time_points)
            for index, probability in enumerate(self.probability):
                holds = (least[index] >= self.allowed[0, index]) & (most[index] <= self.allowed[1, index])
                if holds.any():
                    holds[holds] = self._stays(index, nodes[holds], controls, number, self._is_formula[index])
                ends = -quantile(-least[index], masses, probability), quantile(most[index], masses, probability)
                found.append(Share(number, index, 1.0 if holds.all() else float(masses @ holds), *ends))
        return found

    def is_broken(self, share: Share) -> bool:
        return bool(share.share < self.probability[share.constraint] - 1e-12)

    def label(self, share: Share, model: str) -> str:
        """The constraint's name and bounds, with its experiment and model, for a message."""
        name, experiment = self.names[share.constraint], self.problem.experiment_set.experiments[share.experiment].name
        where = f" in experiment {experiment!r}" * bool(experiment) + f" under model {model!r}" * bool(model)
        return f"the limit {name!r} ({self.problem.constraints[name].wording}){where}"

    def account(self, share: Share) -> str:
        """By how much the constraint is missed, for a message."""
        index, ends = share.constraint, (share.least, share.most)
        past = [share.least < self.low[index], share.most > self.high[index]]
        reached = " and ".join(f"{end:.6g}" for end, broken in zip(ends, past, strict=True) if broken)
        reach = f"the output reaches {reached}" if reached else "the output passes it briefly"
        reach = "the model fails" if np.isinf(ends).all() else reach
        if len(self.checked.masses) == 1:
            return reach
        whole = "subjects" if self.population else "prior"
        asked = f"it holds for {share.share:.2%} of the {whole}, not {self.probability[index]:.2%}"
        return f"{asked}; at that probability {reach}" if reached else asked


def best_share(values: Array, masses: Array, share: float) -> Mask:
    """The draws with the least `values` that hold at least `share` of the mass."""
    order, kept = np.argsort(values, kind="stable"), np.empty(len(values), dtype=bool)
    kept[order] = np.cumsum(masses[order]) - masses[order] < share - 1e-12
    return kept


def quantile(values: Array, masses: Array, share: float) -> float:
    return float(values[best_share(values, masses, share)].max())
