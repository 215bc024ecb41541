"""Algebraic rules: which id each determines, and its initial value where another needs that."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from pyoed.formats.sbml.graph import Graph
from pyoed.formats.sbml.network import Formula, Network
from pyoed.messages import listed
from pyoed.size_limits import check_size


def matched(
    network: Network, rules: Sequence[tuple[str, Formula]], variables: Sequence[str]
) -> tuple[tuple[str, Formula], ...]:
    """Each of the `rules`, given with their labels, after the id that it determines.

    That is a maximum matching of the rules with the `variables` in them that nothing else sets, as in the SBML
    specification's test for an overdetermined model. Of several, the one with the most ids without a value is taken.
    """
    check_size("states", len(rules), f"Reduce the model in {network.origin}.")
    read = [{term.name for term in formula if term.kind == "id"} for _, formula in rules]
    candidates = set().union(*read) - network.changed - network.assignments.keys()
    free = [name for name in variables if name in candidates]
    holds = np.array([[name in names for name in free] + [False] * len(rules) for names in read])
    has_value = [network.quantities[name].value is not None or name in network.initials for name in free]
    costs = np.where(holds, np.append(has_value, [0] * len(rules)), 2 * len(rules))
    ties = np.arange(costs.shape[1]) / (2 * costs.size)  # the first ids win them, and then the last
    first, last = (linear_sum_assignment(costs + sign * ties)[1] for sign in (1, -1))
    for row in np.flatnonzero(~holds[np.arange(len(rules)), first]).tolist():
        raise network.refusal(
            f"{rules[row][0]} has no id left to determine: each in it is constant, or is set by a reaction, an event "
            "or another rule. The model is overdetermined, or its index is above 1. Free one of them."
        )
    if undecided := sorted({*first} ^ {*last}):
        raise network.refusal(
            f"the algebraic rules could determine any of {listed(free[column] for column in undecided)}, but not all. "
            "Declare constant those that keep their values."
        )
    return tuple((free[column], formula) for column, (_, formula) in zip(first, rules, strict=True))


def linear_root(graph: Graph, residual: int, unknown: int) -> int | None:
    """The node of the value of `unknown` at which `residual` is zero, or None unless that is linear in it."""
    zero, make = graph.number(0), graph.make
    lines = {unknown: (graph.number(1), zero)}  # the slope and the intercept of the nodes that depend on it
    for node in graph.needed([residual]):
        kind, operands, _ = graph.nodes[node]
        if not any(varies := [operand in lines for operand in operands]):
            continue
        parts = list(zip(*(lines.get(operand, (zero, operand)) for operand in operands), strict=True))
        if (kind == "multiply" and not all(varies)) or (kind == "divide" and not varies[1]):
            parts[0] = tuple(lines[each][0] if each in lines else each for each in operands)
        elif kind not in ("add", "subtract", "negative"):
            return None
        lines[node] = make(kind, *parts[0]), make(kind, *parts[1])
    if residual not in lines:
        return None
    return make("divide", make("subtract", zero, lines[residual][1]), lines[residual][0])
