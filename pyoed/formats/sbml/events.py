"""From SBML events to `Event`s, which act in a fixed order. Delays, and priorities that need more, are refused."""

import math
from dataclasses import dataclass
from itertools import combinations

from pyoed.formats.sbml.graph import Expression
from pyoed.formats.sbml.moments import Running
from pyoed.formats.sbml.network import Trigger
from pyoed.formats.sbml.operators import truth
from pyoed.formats.sbml.scope import run
from pyoed.problem.model import Event
from pyoed.size_limits import check_size


class FileEvent(Event):
    """An event of the file, as opposed to one that the user adds."""


@dataclass(frozen=True)
class _Translation:
    """An event as nodes of the expression graph, with the states that it reads."""

    source: Trigger
    condition: int
    after: dict[str, int]  # the new value of each state that it assigns
    priority: float | None  # NaN unless it is constant
    watches: set[str]  # the states in the condition
    reads: set[str]  # the states in the assignments' own maths
    converts: set[str]  # the states through which concentrations and amounts are converted


def translate_events(scope: Running) -> list[Event]:
    """The network's events, in the order in which they act when they fire together."""
    check_size("events", len(scope.network.events))
    found = [_translate(scope, source) for source in scope.network.events]
    _check_priorities(scope, found)
    found.sort(key=lambda each: math.inf if each.priority is None or math.isnan(each.priority) else -each.priority)
    return [_event(scope, each, found) for each in found]


def _translate(scope: Running, source: Trigger) -> _Translation:
    graph, network, roles = scope.graph, scope.network, scope.roles
    if source.delay and graph.constant(run(scope.formula(source.delay))) != 0:
        raise network.refusal(
            f"{source.label} has a delay, which pyoed cannot simulate. Remove it, or put the later time in the trigger."
        )
    condition = truth(graph, run(scope.formula(source.condition)))
    values = {name: run(scope.formula(formula)) for name, formula in source.assignments.items()}
    after, factors = dict(values), []
    for name in values:
        if name in roles.as_amount:  # by the size before the event, even if the event changes it
            factors.append(run(scope.value(network.quantities[name].compartment)))
            after[name] = graph.make("multiply", values[name], factors[-1])
    later = Running(scope.start, {**scope.states, **after})
    for name in network.rates:
        quantity = network.quantities[name]
        if quantity.is_concentration and quantity.compartment in roles.varying:
            old, new = (run(each.value(quantity.compartment)) for each in (scope, later))
            solved = [scope.states[each] for each in graph.reads("x", old) & network.algebraic.keys()]
            if not _reads(scope, *solved).isdisjoint(map(roles.state_name, values)):
                raise network.refusal(
                    f"{source.label} changes the compartment of {network.label(name)}, which has a rateRule, through "
                    "an algebraicRule. pyoed cannot keep its amount. Write an assignmentRule in its place."
                )
            if old != new:  # the amount stays
                factors += [old] if name in values else [old, scope.states[name]]
                after[name] = graph.make("multiply", later.states[name], graph.make("divide", old, new))
    priority = None
    if source.priority:
        priority = graph.constant(run(scope.formula(source.priority)))
        priority = math.nan if priority is None else priority
    return _Translation(
        source,
        condition,
        {roles.state_name(name): node for name, node in after.items()},
        priority,
        watches=_reads(scope, condition),
        reads=_reads(scope, *values.values()),
        converts=_reads(scope, *factors),
    )


def _reads(scope: Running, *nodes: int) -> set[str]:
    """The states on which `nodes` depend, also by way of algebraic rules."""
    rules, found = scope.network.algebraic, set[str]()
    while new := scope.graph.reads("x", *nodes) - found:
        found |= new
        nodes = tuple(run(scope.formula(rules[name])) for name in sorted(new & rules.keys()))
    return found


def _check_priorities(scope: Running, events: list[_Translation]) -> None:
    """Refuse priorities that sorting the events once cannot reproduce.

    SBML evaluates priorities anew after each assignment, and breaks ties at random. A fixed order does the same unless
    the priorities vary or tie, or one event can trigger or cancel another.
    """
    ranked = [each for each in events if each.priority is not None]
    for first, second in combinations(ranked, 2):
        cause = None
        if any(each.watches & one.after.keys() for one in (first, second) for each in events if each is not one):
            cause = "one of them can set off or cancel another event"
        elif not (_affects(first, second) or _affects(second, first)):
            continue
        elif math.isnan(first.priority or 0) or math.isnan(second.priority or 0):
            cause = "those are not constant"
        elif first.priority == second.priority:
            cause = "those are equal, which asks for a random order"
        elif first.condition != second.condition and any(
            scope.graph.reads(kind, first.condition, second.condition) for kind in "xup"
        ):
            cause = "whether they coincide depends on more than the time"
        if cause:
            raise scope.network.refusal(
                f"{first.source.label} and {second.source.label} have priorities that pyoed cannot follow: {cause}. "
                "Merge the events, or remove their priorities to have them act in the file's order."
            )


def _affects(first: _Translation, second: _Translation) -> bool:
    """Whether `first` assigns a state that `second` assigns too, or reads when it is executed."""
    read = set() if second.source.reads_at_trigger else second.reads
    return bool(first.after.keys() & {*second.after, *second.converts, *read})


def _event(scope: Running, found: _Translation, events: list[_Translation]) -> Event:
    graph, source = scope.graph, found.source
    earlier = {state for other in events[: events.index(found)] for state in other.after}
    reads_at_trigger = source.reads_at_trigger and bool(found.reads & earlier)
    if reads_at_trigger and found.converts & earlier:
        raise scope.network.refusal(
            f"{source.label} takes its values from the time of its trigger, while another event changes the "
            "compartment or species that they apply to. Merge the two, or set useValuesFromTriggerTime to false."
        )
    then = {state: Expression(graph, node) for state, node in found.after.items()}
    event = FileEvent(Expression(graph, found.condition), then, at_start=source.at_start)
    event.reads_at_trigger, event.persistent = reads_at_trigger, source.persistent
    return event
