"""The two scopes in which ids are resolved: initial values, and values during the simulation."""

import math
from collections.abc import Mapping
from contextlib import suppress

from pyoed.errors import InputError
from pyoed.formats.sbml.algebraic import linear_root
from pyoed.formats.sbml.graph import Graph
from pyoed.formats.sbml.roles import Roles
from pyoed.formats.sbml.scope import Scope, Task, run


class NoValueError(InputError):
    """The file gives an id no value."""


class Start(Scope):
    """The initial value of each id at `t0`, as an expression in the parameters and controls.

    `unknowns` are the ids whose algebraic rules are being solved, and stand for themselves.
    """

    def __init__(self, roles: Roles, graph: Graph, t0: float, unknowns: frozenset[str] = frozenset()) -> None:
        super().__init__(roles, graph, graph.number(t0))
        self._t0, self._unknowns = t0, unknowns

    def stored(self, name: str) -> Task:
        task = self._solved(name) if name in self.network.algebraic else self._stored(name)
        return self._once("initial value", name, task)

    def guess(self, name: str) -> int:
        """The file's value for an id that an algebraic rule determines, or else 1."""
        try:
            node = run(self._stored(name))
        except NoValueError:
            return self.graph.number(1)
        return node if math.isfinite(self.graph.constant(node) or 0) else self.graph.number(1)

    def _solved(self, name: str) -> Task:
        unknown = self.graph.variable("unknown", name)
        if name in self._unknowns:
            return unknown
        inner = Start(self.roles, self.graph, self._t0, self._unknowns | {name})
        found = linear_root(self.graph, (yield inner.formula(self.network.algebraic[name])), unknown)
        if found is None:
            raise NoValueError(
                f"In {self.network.origin}: an initial value needs that of {self.network.label(name)}, whose "
                "algebraicRule is not linear in it. Give that initial value as a number, and a species' as an amount."
            )
        return found

    def _stored(self, name: str) -> Task:
        quantity = self.network.quantities[name]
        is_concentration = quantity.is_concentration
        if name in self.roles.free:
            node = self.graph.variable(*self.roles.free[name])
        elif name in self.roles.initials:
            node = yield self.formula(self.roles.initials[name])
        elif quantity.value is not None:
            node, is_concentration = self.graph.number(quantity.value), quantity.given_as_concentration
        else:
            raise NoValueError(
                f"In {self.network.origin}: {self.network.label(name)} has no value. Give it one in the file, "
                "or name it in parameters or controls."
            )
        if is_concentration == (quantity.is_concentration and name not in self.roles.as_amount):
            return node
        return (yield self.by_size("multiply" if is_concentration else "divide", node, name))

    def remembered(self) -> list[str]:
        """The constants whose initial assignments read a control.

        The control may change later while they must not, so each becomes a state with a rate of zero.
        """
        roles, found = self.roles, []
        if any(kind == "u" for kind, _ in roles.free.values()):
            for name in self.network.quantities:
                if name not in roles.states and name not in roles.inputs and name not in self.network.assignments:
                    with suppress(NoValueError):
                        if self.graph.reads("u", run(self.stored(name))):
                            found.append(name)
        return found


class Running(Scope):
    """The value of each id during the simulation. `states` maps ids to nodes; other constants keep initial values."""

    def __init__(self, start: Start, states: Mapping[str, int]) -> None:
        super().__init__(start.roles, start.graph, start.graph.variable("t"))
        self.start, self.states = start, states

    def stored(self, name: str) -> Task:
        return self.states[name] if name in self.states else (yield self.start.stored(name))
