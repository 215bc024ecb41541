"""The utility that a criterion means for a problem."""

from typing import Any

from pyoed.errors import InputError
from pyoed.problem.criteria import EIG, Criterion, as_criterion, label
from pyoed.simulation.scope import names_of, unknown_parameters
from pyoed.utilities.base import Context, Utility
from pyoed.utilities.information import InformationUtility
from pyoed.utilities.variance import Variance


def as_goal(criterion: Any) -> Criterion | Utility:
    """A user's `criterion` argument, checked."""
    if isinstance(criterion, str) and criterion.lower() == "variance":
        return Variance()
    if isinstance(criterion, str) and criterion.lower() == "decision":
        raise InputError('A decision needs its options. Pass pyoed.Decision({"build": payoff, "stop": 0}).')
    return criterion if isinstance(criterion, Utility) else as_criterion(criterion, others=["variance"])


def name_of(goal: Criterion | Utility) -> str:
    return goal.name if isinstance(goal, Utility) else label(goal)


def utility_for(goal: Criterion | Utility, context: Context, plain_rounding: bool = False) -> Utility:
    """Raises an `InputError` where the goal has no meaning for the problem."""
    from pyoed.utilities.surrogate import SurrogateUtility

    if context.problem.is_population or context.problem.has_open_repeats:
        from pyoed.utilities.population import PopulationUtility
        from pyoed.utilities.population_variance import PopulationVariance

        if isinstance(goal, Variance):
            return PopulationVariance(goal).on(context)
        return (goal if isinstance(goal, Utility) else PopulationUtility(goal)).on(context)
    if isinstance(goal, EIG):
        return information_utility(goal, context)
    return (goal if isinstance(goal, Utility) else SurrogateUtility(goal, plain_rounding)).on(context)


def information_utility(criterion: EIG, context: Context) -> InformationUtility:
    """The information gain about which model is true, or else about the targets, or else about all parameters."""
    from pyoed.utilities.models import ModelGain  # numba loads with the first of these
    from pyoed.utilities.parameters import ParameterGain
    from pyoed.utilities.targets import TargetGain

    problem = context.problem
    if problem.has_rivals:
        return ModelGain(criterion).on(context)
    named = {each for each in problem.targets.values() if isinstance(each, str)}
    nuisances = set(names_of(problem, unknown_parameters(problem.ordered_prior))) - named
    return (TargetGain if problem.targets and nuisances else ParameterGain)(criterion).on(context)
