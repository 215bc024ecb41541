"""The whole statement of a design problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyoed import checks, display
from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed, unknown
from pyoed.numerics.cluster import SentOnce
from pyoed.probability.nodes import NodeRule, make_nodes
from pyoed.probability.prior import Prior, as_prior
from pyoed.probability.reference import central_point
from pyoed.problem.constraints import Constraint
from pyoed.problem.control import Control
from pyoed.problem.covariate import Covariate, with_covariates
from pyoed.problem.design import Design, as_design
from pyoed.problem.experiment import (
    Experiment,
    KeptHorizon,
    ResolvedExperiment,
    as_candidate_times,
    as_experiments,
    resolve_experiment,
    within,
)
from pyoed.problem.experiment_set import ExperimentSet, Layout
from pyoed.problem.model import Model
from pyoed.problem.random_effects import Random, RandomEffects, as_random
from pyoed.problem.regime import check_predictions
from pyoed.problem.repeats import Settled
from pyoed.problem.rules.schedule import ScheduleRules, check_shareable
from pyoed.problem.sensor import Sensor, noise_of
from pyoed.problem.setting import last_time
from pyoed.problem.solvers import as_solver
from pyoed.problem.statement import Statement
from pyoed.problem.target import as_targets
from pyoed.problem.time_points import experiments_of
from pyoed.problem.violations import broken_rules
from pyoed.size_limits import check_size

_REMEMBERED = 8  # copies of one problem with other repeats
_POOLED: "WeakKeyDictionary[Problem, dict[tuple[int, ...], Problem]]" = WeakKeyDictionary()


class Problem(Statement, SentOnce):
    """A model, what is known of it, and what the experiment may do.

    Args:
        prior: a `Prior`, or a dict of frozen SciPy distributions. A dict of numbers is a point guess.
        sensors: `Sensor`s by name.
        times: the increasing candidate times for readings, from the model's `t0` on. `inf` is the steady state.
        budget: the total cost of the readings; with the default costs, their number.
        controls: a `Control` for each of the model's controls.
        min_spacing: the least gap between two distinct reading times. Sensors may share a time.
        horizon: the end of the experiment; by default the last finite candidate time.
        rtol: the integrator's relative tolerance.
        nodes: the rule for the surrogates' prior nodes; by default one that suits the prior.
        noise_nodes: quadrature nodes for each sensor's noise; by default 5, or 11 for heavy tails.
        reference: the parameters at which the model is linearised; by default the mean of the nodes.
            "central" is a central point at which the prior has mass, which its mean may not be.
        target: what to learn, when not all parameters: names, functions of `p`, or predictions such as a `Value`.
        experiments: how many to design together, or `Experiment`s by name. They share the parameters and the budget.
        choose: use at most this many of the experiments.
        constraints: `Constraint`s by name, which every experiment keeps.
        random: by parameter, a `Random` effect or a list of them. Each run is then a subject of a population.
        shared_times: whether all groups of a population are read alike.
        solver: a method of DifferentialEquations.jl, such as "Rodas5P", in the place of pyoed's own. It takes Julia.
    """

    def __init__(
        self,
        model: Model,
        prior: Prior | Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        times: ArrayLike,
        budget: float,
        controls: Mapping[str, Control] | None = None,
        min_spacing: float = 0,
        horizon: float | None = None,
        rtol: float = 1e-6,
        *,
        nodes: NodeRule | None = None,
        noise_nodes: int | None = None,
        reference: Mapping[str, float] | Literal["central"] | None = None,
        target: Any = None,
        experiments: int | Mapping[str, Experiment] | None = None,
        choose: int | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        random: Mapping[str, Random | Sequence[Random]] | None = None,
        shared_times: bool = False,
        solver: str | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputTypeError(f"model must be a pyoed.Model, got {type(model).__name__}.")
        if not model.parameters:
            raise InputError("The model has no parameters, so there is nothing to learn. Give at least one.")
        self.model = model
        self.prior: Any = as_prior(prior)
        self.sensors: dict[str, Sensor] = checks.as_named("sensors", sensors, Sensor)
        controls = {} if controls is None else with_covariates(controls)
        self.controls: dict[str, Control] = checks.as_named("controls", controls, Control)
        self.times = as_candidate_times(times, model.t0)
        checks.as_number("budget", budget, above=0)
        self.budget = budget
        self.min_spacing = checks.as_number("min_spacing", min_spacing, least=0)
        if horizon is not None and not isinstance(horizon, KeptHorizon):
            horizon = checks.as_number("The horizon", horizon, above=model.t0)
        self._given_horizon = horizon
        self.experiments = experiments
        self.choose = None if choose is None else checks.as_count("choose", choose)
        self.random, self.shared_times = as_random(random), bool(shared_times)
        self.effects = RandomEffects(self.random, model.parameters, model.t0)
        resolved = self._resolved_experiments()
        varying = (name for each in resolved for name, own in each.controls.items() if isinstance(own, Covariate))
        self.covariates = list(dict.fromkeys(varying))
        """The controls that follow a distribution in some experiment."""
        if self.shared_times:
            check_shareable(resolved, self.is_population, self.choose)
        pooled = not self.is_population and not any(each.is_open for each in resolved)
        self.experiment_set = experiment_set = ExperimentSet(resolved, pooled)
        self._parts: dict[str, Problem] = {}
        self.columns, self.candidates = experiment_set.columns, experiment_set.candidates
        """The sensors and the time points of all experiments: the columns and rows of a table of weights."""
        doses = np.concatenate([[], *(dose.times for dose in model.doses if experiment_set.names)])
        lasts = [
            last_time(model.t0, np.append(experiment.times, doses))
            if experiment.horizon is None
            else experiment.horizon
            for experiment in experiment_set.experiments
        ]
        lasts += [float(horizon)] if isinstance(horizon, KeptHorizon) else []
        self.horizon = checks.as_number("The horizon", max(lasts), above=model.t0)
        self.rtol, self.solver = checks.as_tolerance(rtol), as_solver(solver)
        self.nodes = nodes
        self.noise_nodes = None if noise_nodes is None else checks.as_count("noise_nodes", noise_nodes)
        self.reference = reference
        self.target = target
        check_size("noise nodes", self.noise_nodes or 0)

        self.noise = noise_of([column.sensor for column in self.columns])
        self.ordered_prior = self.prior.reordered(model.parameters)
        """The prior, with its parameters in the model's order."""
        self.prior_nodes = make_nodes(self.ordered_prior, nodes)
        check_size(
            "stored readings",
            len(self.candidates) * len(self.noise.sensor) * len(self.prior_nodes.masses),
            "Use fewer candidate times or prior nodes.",
        )
        self.reference_point = self._reference_point(reference)
        self.effects.check(self.reference_point, self.prior_nodes)
        self.schedule_rules = self._schedule_rules(experiment_set)
        self.targets = as_targets(target, model.parameters)
        outputs = [pair for name, sensor in self.columns for pair in sensor.traced(name, model)]
        self.constraints: dict[str, Constraint] = checks.as_named("constraints", constraints or {}, Constraint)
        check_size("constraints", len(self.constraints))
        limited = [(f"the constraint {name!r}", each.output) for name, each in self.constraints.items()]
        self.setting = experiment_set.trace(model, self.controls, self.horizon, outputs, self.targets, limited)
        self.control_rules, self.equations = experiment_set.control_rules, self.setting.equations
        check_predictions(self.targets, self.setting, experiment_set, self.controls)
        for experiment, setting in zip(experiment_set.experiments, experiment_set.settings, strict=True):
            with within(experiment.name):
                for constraint in self.constraints.values():
                    constraint.between(model.t0, setting.horizon)

    belief = property(attrgetter("ordered_prior"), doc="The released name of `ordered_prior`.")
    programme = property(attrgetter("experiment_set"), doc="The released name of `experiment_set`.")

    def _is_outdated(self) -> bool:
        return "experiment_set" not in self.__dict__ or super()._is_outdated()

    def _schedule_rules(self, given: ExperimentSet) -> ScheduleRules:
        rules = (float(self.budget), self.min_spacing, self.choose, given.pooled, self.shared_times)
        return ScheduleRules(given.experiments, self.candidates, self.columns, given.places, *rules)

    def _as_given(self) -> dict[str, Any]:
        return {"horizon": self._given_horizon}

    @property
    def _stated_horizon(self) -> float | None:
        return self._given_horizon.given if isinstance(self._given_horizon, KeptHorizon) else self._given_horizon

    def _resolved_experiments(self) -> list[ResolvedExperiment]:
        common = ResolvedExperiment("", self.controls, self.sensors, self.times, horizon=self._stated_horizon)
        if self.experiments is None and self.choose is not None:
            raise InputError("choose picks among experiments. List the possible ones in experiments=, or drop it.")
        named = {"": Experiment()} if self.experiments is None else as_experiments(self.experiments)
        if (self.choose or 0) > len(named):
            raise InputError(f"choose={self.choose} is more than the {len(named)} experiment(s) on offer. Lower it.")
        experiments = []
        for name, experiment in named.items():
            with within(name):
                experiments.append(resolve_experiment(name, experiment, common, self.model))
        return experiments

    @property
    def parts(self) -> Mapping[str, "Problem"]:
        """One run of each of several experiments, as a plain problem without a target. Empty for a plain problem."""
        return _Parts(self)

    @property
    def repeats(self) -> dict[str, int]:
        """How often each of several experiments is run; where that is open, the most."""
        experiments = (each for each in self.experiment_set.experiments if each.name)
        return {each.name: each.choices[-1] if each.choices and each.is_open else each.repeats for each in experiments}

    @property
    def has_open_repeats(self) -> bool:
        """Whether a search has to choose the repeats of some experiment."""
        return any(each.is_open for each in self.experiment_set.experiments)

    @property
    def is_population(self) -> bool:
        """Whether the runs of one experiment differ, by random effects or covariates."""
        return bool(self.random or self.covariates)

    def repeats_of(self, design: Any) -> Indices:
        """The runs [experiments] of a design: its own number where it states one, else the problem's."""
        return self.experiment_set.repeats_of(as_design(design))

    def with_repeats(self, counts: Sequence[int] | Indices, pooled: bool = True) -> "Problem":
        """This problem, with each experiment run so many times, whatever the budget and the ranges say.

        A population shares all that is traced and compiled with its copy. So does any problem without `pooled`, whose
        readings are then those of single runs: only `schedule_rules` and `summed_layout` count the repeats.
        """
        if self.has_rivals:
            return self.map(lambda member: member.with_repeats(counts, pooled))
        key, given = tuple(map(int, counts)), as_experiments(self.experiments or 1)
        repeats = [Settled.among(n, each.choices) for n, each in zip(key, self.experiment_set.experiments, strict=True)]
        experiments = {name: each.replace(repeats=n) for (name, each), n in zip(given.items(), repeats, strict=True)}
        if self.experiments is not None and (self.is_population or not pooled):
            other, runs = object.__new__(type(self)), self.experiment_set.with_runs(repeats)
            changed = {"experiments": experiments, "experiment_set": runs, "schedule_rules": self._schedule_rules(runs)}
            other.__dict__.update(vars(self), **changed, _parts={})
            return other
        known = _POOLED.setdefault(self, {})
        found = known[key] = known.pop(key) if key in known else self.replace(experiments=experiments)
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return found

    def _is_run_as(self, design: Any) -> bool:
        """Whether the design's repeats are this problem's."""
        counts = self.repeats_of(design).tolist()
        return not self.has_open_repeats and counts == [each.repeats for each in self.experiment_set.experiments]

    def cost(self, design: Any) -> float:
        """What a design takes from the budget: for each run of each experiment, its `cost` and that of its readings."""
        (_, times, weights), experiments = self.single_layout(design), self.experiment_set.experiments
        readings = np.bincount(experiments_of(times), weights @ self.schedule_rules.costs, len(experiments))
        named = self.experiment_set.matched(as_design(design)).controls if self.choose is None else {}
        own = [each.cost * (spent > 0 or each.name in named) for each, spent in zip(experiments, readings, strict=True)]
        return float(self.repeats_of(design) @ (readings + own))

    @property
    def channels(self) -> list[str]:
        """The label of every sensor output, in order."""
        sensors = (pair for experiment in self.experiment_set.experiments for pair in experiment.sensors.items())
        return list(dict.fromkeys(label for name, sensor in sensors for label in sensor.labels(name)))

    @property
    def noise_orders(self) -> list[int]:
        """The number of quadrature nodes for each column's noise."""
        return [self.noise_nodes or sensor.family.quadrature_order for _, sensor in self.columns]

    def _reference_point(self, reference: Any) -> Array:
        if not isinstance(reference, str):
            return self.prior_nodes.mean if reference is None else self.parameter_vector("reference", reference)
        if reference != "central":
            raise InputError(f"{unknown('reference', reference, ['central'])} Or give a dict of parameter values.")
        return central_point(self.ordered_prior)

    def parameter_vector(self, what: str, values: Any) -> Array:
        """Parameter values by name as a vector in the model's order."""
        given = checks.as_mapping(what, values, f"{{{self.model.parameters[0]!r}: 1.0}}")
        checks.match_names(what, "parameter", given, self.model.parameters)
        return np.array([checks.as_number(f"{what}[{name!r}]", given[name]) for name in self.model.parameters])

    def control_vector(self, controls: Any, where: str = "the design's controls") -> Array:
        """Control values by name as one flat vector, in the order of `controls`, one experiment after another."""
        return self.experiment_set.control_vector(controls, where)

    def sensor_indices(self, names: Any) -> Indices:
        index = {column.name: position for position, column in reversed(list(enumerate(self.columns)))}
        for name in names:
            if name not in index:
                raise InputError(f"In the schedule: {unknown('sensor', name, index)}")
        return np.array([index[name] for name in names], dtype=int)

    def layout(self, design: Any) -> Layout:
        """A design, or a result's, as arrays over its own times. It may break the budget and the spacing.

        A weight counts for all repeats together or, in a population, for one subject.
        """
        if not self._is_run_as(design):
            raise InputError(
                "The design has its own repeats, which this does not take. "
                "Use problem.with_repeats(problem.repeats_of(design)) as the problem."
            )
        return self.experiment_set.layout(as_design(design))[0]

    def single_layout(self, design: Any) -> Layout:
        """The `layout` of one run of each experiment, whatever its repeats are."""
        return self.experiment_set.layout(as_design(design), single=True)[0]

    def summed_layout(self, design: Any) -> Layout:
        """A `layout` for a Fisher matrix, which is linear in the weights. They may exceed 1, to count the repeats."""
        if self.experiment_set.pooled and self._is_run_as(design):
            return self.layout(design)
        controls, times, weights = self.single_layout(design)
        return Layout(controls, times, weights * self.repeats_of(design)[experiments_of(times), None])

    def layout_as_planned(self, design: Any) -> Layout:
        """The `layout` of a design's controls and readings under this problem's repeats, in place of its own."""
        return self.experiment_set.layout(as_design(design).with_repeats(None))[0]

    def design(self, controls: ArrayLike, weights: ArrayLike) -> Design:
        """The design of a flat control vector and weights [time, sensor] on the candidate times."""
        flat, table = self.design_arrays(controls, weights)
        if (table > np.maximum(self.schedule_rules.expanded(self.schedule_rules.most), 1) + 1e-9).any():
            raise InputError(
                f"A reading's weight lies between 0 and 1, or its sensor's replicates; got {table.max():g}."
            )
        return self.experiment_set.design(flat, table, only_read=self.choose is not None)

    def design_arrays(self, controls: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
        """A flat control vector and weights [time, sensor], checked for shape."""
        flat, table = checks.as_vector("controls", controls), checks.as_array("weights", weights)
        if len(flat) != (size := len(self.control_rules.low)):
            raise InputError(f"controls must be a flat vector of {size} values, got {len(flat)}.")
        if table.shape != (shape := self.schedule_rules.allowed.shape):
            raise InputError(f"weights must have the shape [time, sensor] = {shape}, got {table.shape}.")
        return flat, table

    def violations(self, design: Any) -> list[str]:
        """The constraints that a design breaks, in words. Empty when it is feasible."""
        layout, repeats = self.single_layout(design), self.repeats_of(design)
        found = broken_rules(self.experiment_set, self.schedule_rules, layout, repeats, self.cost(design))
        if not self.is_constrained:
            return found
        from pyoed.evaluate.shares import broken_limits  # the one call to a higher layer: it takes a simulation

        return found + broken_limits(self, design)

    @property
    def members(self) -> Mapping[str, "Problem"]:
        """The problem of each model, by name. Without rivals it is this one, with no name."""
        return {"": self}

    @property
    def has_rivals(self) -> bool:
        return len(self.members) > 1

    @property
    def first(self) -> "Problem":
        """The first of the `members`, whose labels the data of all carry."""
        return next(iter(self.members.values()))

    def rival(self, name: Any) -> "Problem":
        """The problem of the model of that name, which is None where there is only one."""
        if not self.has_rivals and name is not None:
            raise InputError("model= chooses among rival models, but the problem has only one. Drop it.")
        if self.has_rivals and name is None:
            raise InputError(f"The problem has rival models. Say which is true with model=: {listed(self.members)}.")
        if self.has_rivals and (not isinstance(name, str) or name not in self.members):
            raise InputError(unknown("model", name, self.members))
        return self.members[name or ""]

    def single(self) -> "Problem":
        """This problem, for a call that needs one model, with the same parameters in all runs."""
        self.check_alike("This")
        if self.has_rivals:
            raise InputError(
                "This needs the parameters of one model, but the problem has rivals, and its target is which is true. "
                f"Use information_gain or update, or take one model: problem.problems[{next(iter(self.members))!r}]."
            )
        return self

    def check_alike(self, what: str) -> None:
        """Refuse a population on behalf of `what`, which takes all runs to be alike."""
        if self.is_population:
            kinds = {"random effects on": self.random, "the covariate": self.covariates}
            has = " and ".join(f"{kind} {listed(names)}" for kind, names in kinds.items() if names)
            raise InputError(
                f"{what} takes all runs to be alike, but the problem has {has}. The criteria 'a', 'd', 'e', 'eig' and "
                "'variance' serve populations. For the typical subject alone, drop random= and fix covariates."
            )

    def map(self, change: Callable[["Problem"], "Problem"]) -> "Problem":
        """Apply `change` to each model's own problem, so that rivals keep their own sensors and constraints."""
        return change(self)

    def with_experiments(self, names: Sequence[str]) -> "Problem":
        """A copy that offers only these of its experiments. Its horizon stays, and with it the meaning of targets."""

        def restricted(member: Problem) -> Problem:
            offered = as_experiments(member.experiments)
            choose = member.choose and min(member.choose, len(names))
            return member.narrowed({name: offered[name] for name in names}, choose=choose)

        return self.map(restricted)

    def narrowed(self, experiments: Mapping[str, Experiment], **changes: Any) -> "Problem":
        """As `replace`, for one model and fewer experiments, but the horizon stays."""
        horizon = KeptHorizon(self.horizon)
        horizon.given = self._stated_horizon
        return self.replace(experiments=experiments, horizon=horizon, **changes)

    def relabelled(self, data: pd.DataFrame, source: "Problem", goal: "Problem") -> pd.DataFrame:
        """`data` with the output labels of the rival `source` replaced by those of `goal`, whose states may differ."""
        if source is goal:
            return data
        return data.assign(sensor=data["sensor"].replace(dict(zip(source.channels, goal.channels, strict=True))))

    @property
    def is_constrained(self) -> bool:
        return any(member.constraints for member in self.members.values())

    @property
    def is_point_guess(self) -> bool:
        """Whether nothing is uncertain, so that there is no information to gain."""
        return not self.has_rivals and self.ordered_prior.is_point

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())

    def _shown(self) -> tuple[str, dict[str, str]]:
        """The title and the rows of both displays."""
        return "Problem", display.problem_rows(self)


class _Parts(Mapping[str, Problem]):
    """The plain problem of each experiment, by name, built on first access."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._made = problem, problem._parts

    def __len__(self) -> int:
        return len(self._problem.experiment_set.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._problem.experiment_set.names)

    def __contains__(self, name: object) -> bool:
        return name in self._problem.experiment_set.names

    def __getitem__(self, name: str) -> Problem:
        if name not in self:
            raise KeyError(unknown("experiment", name, self))
        return self._made.get(name) or self._made.setdefault(name, self._make(name))

    def _make(self, name: str) -> Problem:
        problem = self._problem
        if problem.has_rivals:
            return problem.map(lambda member: member.parts[name])
        number, whole = problem.experiment_set.names.index(name), problem.experiment_set
        experiment = whole.experiments[number]
        once, places = [experiment.run(Settled(1))._replace(cost=0)], [whole.single_places[number]]
        rules = ScheduleRules(once, experiment.times, problem.columns, places, problem.budget, problem.min_spacing)
        room = rules.capacity(rules.crowding(np.any(rules.needed, axis=1)) == 0)
        least = max(rules.cheapest[0], rules.spent(rules.needed)[0])
        own = {
            "controls": experiment.controls,
            "sensors": experiment.sensors,
            "times": experiment.times,
            "budget": max(min(problem.budget / max(experiment.repeats, 1), room), least),
            "horizon": whole.settings[number].horizon,
        }
        return problem.replace(**own, target=None, experiments=None, choose=None, shared_times=False)


def as_problem(problem: Any, design: Any = None) -> Problem:
    """The checked argument. With a `design` that states repeats of its own, the problem under those."""
    if not isinstance(problem, Problem):
        raise InputTypeError(f"Expected a pyoed.Problem as the first argument, got {type(problem).__name__}.")
    if design is None or as_design(design).repeats is None or problem._is_run_as(design):
        return problem
    return problem.with_repeats(problem.repeats_of(design))
