"""SBML's semantics: resolving an id to a node of the expression graph, through rules, reactions and functions.

Definitions may refer to each other more deeply than Python can recurse. So the methods are generators on a
trampoline: one that needs another's result yields that call, and `run` keeps the stack.
"""

from collections.abc import Generator, Mapping
from typing import Any, TypeAlias

from pyoed.formats.sbml.graph import Graph
from pyoed.formats.sbml.limits import check_limit
from pyoed.formats.sbml.network import Formula, Term
from pyoed.formats.sbml.operators import apply
from pyoed.formats.sbml.roles import Roles

Task: TypeAlias = Generator[Any, int, int]
"""A computation of a node of the graph."""
Operand: TypeAlias = tuple[int, str]
"""A node and, if it was written as a bare id, that id."""


def run(task: Task) -> int:
    """Drive a task and those that it yields to their end, and return its node."""
    stack: list[Task] = [task]
    result: Any = None
    try:
        while stack:
            try:
                stack.append(stack[-1].send(result))
                result = None
            except StopIteration as finished:
                stack.pop()
                result = finished.value
    finally:
        for unfinished in reversed(stack):
            unfinished.close()
    return int(result)


class Scope:
    """Resolves ids to nodes, each only once. A subclass gives the node of the time, and defines `stored`."""

    def __init__(self, roles: Roles, graph: Graph, time: int) -> None:
        self.roles, self.network, self.graph, self.time = roles, roles.network, graph, time
        self._known: dict[tuple[str, str], int] = {}
        self._open: set[tuple[str, str]] = set()

    def stored(self, name: str) -> Task:
        """The value of an id that has no assignment rule, in the units in which it would be integrated.

        That is the amount for a species in `roles.as_amount`, and otherwise the same as `value`.
        """
        raise NotImplementedError

    def value(self, name: str) -> Task:
        """What the id stands for in the file's maths: for a species, its concentration unless it is an amount."""
        return self._once("value", name, self._value(name))

    def change(self, name: str) -> Task:
        """The time derivative of `stored`: the rate rule, or the sum of stoichiometry times rate over reactions."""
        return self._once("rate", name, self._change(name))

    def _once(self, aspect: str, name: str, task: Task) -> Task:
        """Memoise a task, and refuse a definition that depends on itself."""
        key = aspect, name
        if key not in self._known:
            if key in self._open:
                raise self.network.refusal(f"the {aspect} of {name!r} depends on itself. Break the circle.")
            self._open.add(key)
            try:
                self._known[key] = yield task
            finally:
                self._open.remove(key)
        return self._known[key]

    def _value(self, name: str) -> Task:
        if name in self.roles.inputs:
            return self.graph.variable(*self.roles.free[name])
        if name in self.network.assignments:
            return (yield self.formula(self.network.assignments[name]))
        stored = yield self.stored(name)
        return (yield self.by_size("divide", stored, name)) if name in self.roles.as_amount else stored

    def by_size(self, operation: str, node: int, species: str) -> Task:
        """Multiply or divide by the size of the species' compartment."""
        size = yield self.value(self.network.quantities[species].compartment)
        return self.graph.make(operation, node, size)

    def _change(self, name: str) -> Task:
        if name in self.network.rates:
            return (yield self.formula(self.network.rates[name]))
        graph, quantity = self.graph, self.network.quantities[name]
        total = graph.number(0)
        if name not in self.network.changes:
            return total
        for reaction, stoichiometry in self.network.changes[name]:
            flow = graph.make("multiply", (yield self.formula(stoichiometry)), (yield self.value(reaction)))
            total = graph.make("add", total, flow)
        if quantity.conversion:
            total = graph.make("multiply", total, (yield self.value(quantity.conversion)))
        if quantity.is_concentration and name not in self.roles.as_amount:
            total = yield self.by_size("divide", total, name)
        return total

    def _rate_of(self, name: str) -> Task:
        """The time derivative of `value`. For c = n / V in a varying compartment, that is (n' - c V') / V."""
        if self.network.is_computed(name):
            raise self.network.refusal(
                f"rateOf needs the rate of {self.network.label(name)}, which is computed from other ids. "
                "SBML does not allow that: write the derivative out."
            )
        change = yield self.change(name)
        if name not in self.roles.as_amount:
            return change
        compartment = self.network.quantities[name].compartment
        growth = (yield self._rate_of(compartment)) if compartment in self.roles.varying else self.graph.number(0)
        dilution = self.graph.make("multiply", (yield self.value(name)), growth)
        return (yield self.by_size("divide", self.graph.make("subtract", change, dilution), name))

    def _of_id(self, operator: str, name: str) -> Task:
        """`rateOf`, `amount` or `concentration`, whose argument is an id and not a value."""
        quantity = self.network.quantities.get(name)
        if quantity is None or (operator != "rateOf" and quantity.kind != "species"):
            wanted = "an id" if operator == "rateOf" else "the id of a species"
            raise self.network.refusal(f"the argument of {operator} must be {wanted}. Correct it.")
        if operator == "rateOf":
            return (yield self._rate_of(name))
        if operator == "amount" and name in self.roles.as_amount:
            return (yield self.stored(name))
        value = yield self.value(name)
        if quantity.is_concentration == (operator == "concentration"):
            return value
        return (yield self.by_size("multiply" if operator == "amount" else "divide", value, name))

    def formula(self, formula: Formula, bound: Mapping[str, Operand] | None = None, depth: int = 0) -> Task:
        """The node of a formula. `bound` has the arguments, if it is the body of a function, `depth` calls down."""
        self.graph.work += len(formula)
        check_limit(self.network.origin, "operations once functions are expanded", self.graph.work)
        stack: list[Operand] = []
        for term, following in zip(formula, (*formula[1:], Term("")), strict=True):
            operands = stack[len(stack) - term.arity :]
            del stack[len(stack) - term.arity :]
            if term.kind == "id":
                if bound and term.name in bound:
                    stack.append(bound[term.name])
                elif following.kind in ("rateOf", "amount"):  # they may be known where the value is not
                    stack.append((-1, self.network.find(term.name)))
                else:
                    stack.append(((yield self.value(self.network.find(term.name))), term.name))
            else:
                stack.append(((yield self._operation(term, operands, depth)), ""))
        return stack[0][0]

    def _operation(self, term: Term, operands: list[Operand], depth: int) -> Task:
        if term.kind == "number":
            return self.graph.number(term.number)
        if term.kind == "time":
            return self.time
        if term.kind in ("rateOf", "amount", "concentration"):
            return (yield self._of_id(term.kind, operands[0][1]))
        if term.kind != "call":
            return apply(self.graph, term.kind, [node for node, _ in operands])
        function = self.network.functions.get(term.name)
        if function is None or len(function.arguments) != term.arity:
            raise self.network.refusal(f"no functionDefinition {term.name!r} takes {term.arity} argument(s). Add it.")
        if depth > len(self.network.functions):
            raise self.network.refusal(f"the functionDefinition {term.name!r} calls itself. Break the circle.")
        return (yield self.formula(function.body, dict(zip(function.arguments, operands, strict=True)), depth + 1))
