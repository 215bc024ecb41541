"""What a design tells of a population, as a utility. It also chooses the numbers of runs where those are open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, SimulationError
from pyoed.objectives.exact_population import ExactObjective
from pyoed.objectives.population import PopulationObjective
from pyoed.population.allocation import Allocation
from pyoed.population.confounding import REMEDY, confounding
from pyoed.population.criteria import MatrixCriterion, fisher_criterion, laplace_gain, mixture_notes
from pyoed.population.first_order import FirstOrder
from pyoed.population.information import Information, Matrices, groups_of
from pyoed.population.methods import method_named
from pyoed.probability.nodes import Nodes
from pyoed.probability.random_numbers import generator
from pyoed.problem.criteria import EIG, Criterion, Fisher, Inst, Tilt
from pyoed.problem.problem import Layout
from pyoed.problem.time_points import by_experiment
from pyoed.simulation.criterion import OVERFLOW, check_uncertain
from pyoed.simulation.scope import names_of, reference_notes, unknown_parameters
from pyoed.utilities.base import Estimate, Pilot, Stage, Utility
from pyoed.utilities.preflight import random_controls

# Points of the prior and nodes of the covariates, for a screening and for its best designs; and draws for a gain.
_COARSE, _FINE, REPORTED_DRAWS = (8, 16), (64, 128), 512
_STARTS, _MORE_STARTS = 4, 12  # the second where controls or numbers of subjects are free
_TRIALS = 6  # controls, among which one under which the model has a solution is sought
_STREAM = 40


class PopulationUtility(Utility):
    """A Fisher criterion, or Laplace's approximation of the information gain, on the matrix of some `method`.

    The search is on the first-order matrix. The exact one then goes on from its best design.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.criterion, self.name, self.maximise = criterion, criterion.name, criterion.name != "a"
        self.method = criterion.method if isinstance(criterion, Fisher) else "first-order"

    @property
    def is_laplace(self) -> bool:
        """Whether the value is a mean over draws, of a Gaussian approximation of each one's posterior."""
        return isinstance(self.criterion, EIG)

    def check(self) -> None:
        if self.problem.has_rivals or isinstance(self.criterion, Inst | Tilt):
            what = "The choice among rival models" if self.problem.has_rivals else repr(self.name)
            self.problem.check_alike(what)
            raise InputError(f"{what} cannot choose the numbers of repeats. Give each experiment one, not a range.")
        check_uncertain(self.problem, self.criterion)
        method_named(self.method)

    def _criterion(self, count: int, stream: int, thinned: bool = False) -> MatrixCriterion:
        """On `count` draws for a gain. An average is over the problem's nodes, or `thinned` over as many draws."""
        problem, criterion, rng = self.problem, self.criterion, generator(self.context.seed, _STREAM, stream)
        if isinstance(criterion, EIG):
            return laplace_gain(problem, self.context.engine, count, rng)
        assert not isinstance(criterion, Inst | Tilt)
        nodes = problem.prior_nodes if criterion.average else Nodes(problem.reference_point[None], np.ones(1))
        if thinned and len(nodes.masses) > 2 * count:
            nodes = Nodes(problem.ordered_prior.draw(count, rng), np.full(count, 1 / count))
        return fisher_criterion(problem, self.context.engine, criterion, nodes)

    def _information(self, criterion: MatrixCriterion) -> Information:
        context = self.context
        return method_named(self.method)(
            self.problem, context.engine, criterion.nodes.values, context.seed, context.deadline
        )

    def objectives(self, pilot: Pilot) -> Sequence[Stage]:
        problem, context = self.problem, self.context
        points = self.criterion.draws if isinstance(self.criterion, EIG) else None
        coarse, fine = self._criterion(_COARSE[0], 0, thinned=True), self._criterion(points or _FINE[0], 1)
        screening, refining = (
            PopulationObjective(FirstOrder(problem, context.engine, each.nodes.values, nodes=nodes), each)
            for each, nodes in ((coarse, _COARSE[1]), (fine, _FINE[1]))
        )
        screening.solvable = refining.solvable = self._checked_controls(refining)
        if not screening.is_solvable(refining.solvable):  # one of its few draws fails
            screening = refining.for_task()
        screening.equal_shares, screening.tolerance, self._finest = True, 1e-3, refining
        starts = _MORE_STARTS if problem.control_rules.is_steered or problem.has_open_repeats else _STARTS
        stages = [
            Stage("screening", screening, starts, rounds=3, iterations=10, restarts=True),
            Stage("refined", refining, keep=3 if len(fine.nodes.masses) == 1 else 2, rounds=20, iterations=50),
        ]
        if self.method == "exact" and problem.random:
            objective = ExactObjective(refining.first_order, fine, self._information(fine), refining.solvable, 2e-2)
            stages.append(Stage(self.method, objective, iterations=3, rounds=3))
            self._finest = objective
        return stages

    def _checked_controls(self, objective: PopulationObjective) -> Array:
        """Controls under which the model has a solution. Refuses a criterion that no design would make regular."""
        problem, rules, criterion = self.problem, self.problem.control_rules, objective.criterion
        trials = [random_controls(rules, 0, index) for index in range(_TRIALS if rules.is_steered else 1)]
        trials += [rules.repair(bound) for bound in (rules.low, rules.high) if rules.is_steered]
        every = problem.schedule_rules.expanded(np.minimum(problem.schedule_rules.ceiling, 2))
        solvable, lost = None, ""
        for controls in trials:
            matrices = objective.matrices(controls, every.astype(int)).sum(axis=0)
            if not np.isnan(value := float(criterion.mean(criterion.values(matrices)))):
                solvable, lost = controls, self._confounding(criterion, matrices, value)
                if not lost:
                    return controls
        if solvable is None:
            raise self._failure(criterion, Layout(trials[0], problem.candidates, every))
        raise InputError(
            f"Even with every reading on offer, the design {lost}. Add a sensor or a group, set a target, or give "
            "such a parameter as a known number."
        )

    def _failure(self, criterion: MatrixCriterion, design: Layout) -> SimulationError:
        """Why the model fails at too many of the criterion's points."""
        information = FirstOrder(self.problem, self.context.engine, criterion.nodes.values)
        try:
            for _, rows in by_experiment(design.times):
                information.linearised(design.controls, design.times[rows], strict=True)
        except SimulationError as error:
            return error
        return SimulationError(OVERFLOW)

    def _confounding(self, criterion: MatrixCriterion, matrices: Array, value: float) -> str:
        """In words, what keeps a singular design from having a value. Empty for any other."""
        if np.isfinite(value) and (value > 0 or criterion.kind != "e"):
            return ""
        worst = int(np.isinf(criterion.covariance(matrices)).any(axis=(1, 2)).argmax())
        names = names_of(self.problem, unknown_parameters(self.problem.ordered_prior))
        return confounding((matrices + criterion.base)[worst], names) or "has a singular Fisher matrix"

    def repeats(self, design: Layout) -> Indices:
        allocation, rules = Allocation(self.problem), self.problem.schedule_rules
        if not allocation.is_open:
            return allocation.low.astype(int)
        information, criterion = self._finest.information, self._finest.criterion
        readings = np.zeros(len(rules.runs))
        matrices = np.zeros((len(readings), len(criterion.nodes.masses), *criterion.base.shape[1:]))
        for group, times, counts in groups_of(design):
            readings[group] = counts.sum(axis=0) @ rules.costs
            matrices[group] = information.of_subject(design.controls, times, counts)
        return allocation.best(readings, lambda trials: criterion.merit(np.tensordot(trials, matrices, 1)))

    def estimate(self, design: Layout) -> Estimate:
        """The value under the problem's numbers of subjects or, where those are open, under the best."""
        return self.on_draws(design, REPORTED_DRAWS)

    def on_draws(self, design: Layout, draws: int) -> Estimate:
        """`estimate`, with a gain averaged over so many `draws`."""
        criterion = self._criterion(draws, 2)
        found = self._information(criterion).of_design(design, self.repeats(design))
        values, notes, masses = criterion.values(found.values), list(found.notes), criterion.nodes.masses
        if np.isnan(value := float(criterion.mean(values))):
            raise self._failure(criterion, design)
        if (failed := np.isnan(values)).any():
            notes.append(f"The model fails on {masses @ failed:.2g} of the prior's mass, which is left out.")
        if lost := self._confounding(criterion, found.values, value):
            notes.append(f"The design {lost}. {REMEDY}")
        notes += reference_notes(self.problem, self.criterion)
        estimate = Estimate(
            value,
            error := _monte_carlo_error(criterion, found),
            {"estimator": f"the {self.method} Fisher matrix"},
            notes,
        )
        if not self.is_laplace:
            return estimate if self.problem.random else replace(estimate, diagnostics={})
        notes += mixture_notes(self.problem)
        diagnostics = {"estimator": f"Laplace's approximation on the {self.method} Fisher matrix"}
        return Estimate(value, float(np.hypot(np.nanstd(values) / np.sqrt(draws), error)), diagnostics, notes)

    def review(self, design: Layout, estimate: Estimate) -> list[str]:
        for note in () if self.context.deadline.stopped else estimate.warnings:
            if note.endswith(REMEDY):
                lost = note.removeprefix("The design").removesuffix(REMEDY)
                raise InputError(f"The best design found{lost}Raise the budget, or set a target. {REMEDY}")
        return []


def _monte_carlo_error(criterion: MatrixCriterion, found: Matrices) -> float:
    """The jackknife's standard error of the criterion, over the replicates of a simulated matrix."""
    if found.replicates is None:
        return 0.0
    count = len(found.replicates)
    values = [
        criterion.mean(criterion.values((count * found.values - each) / (count - 1))) for each in found.replicates
    ]
    return float(np.sqrt((count - 1) * np.var(values))) if np.isfinite(values).all() else 0.0
