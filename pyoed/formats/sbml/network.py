"""What an SBML file says, as plain data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

from pyoed.errors import InputError
from pyoed.messages import listed, unknown


class Term(NamedTuple):
    """One step of a formula, which takes the results of `arity` earlier ones."""

    kind: str  # "number", "id", "time", "call" of a function definition, or the name of an operator in MathML
    arity: int = 0
    name: str = ""
    number: float = 0.0


Formula: TypeAlias = tuple[Term, ...]
"""Terms in postfix order. It is flat, so that no depth of nesting can overflow the stack."""


def constant(number: float) -> Formula:
    return (Term("number", number=number),)


@dataclass(frozen=True)
class Quantity:
    """Something with an id and a value. The id of a local parameter is `reaction.parameter`."""

    kind: str  # the SBML element
    value: float | None = None
    # The rest is for species.
    compartment: str = ""
    is_concentration: bool = False  # what its id stands for in maths
    given_as_concentration: bool = False  # what `value` is
    is_fixed: bool = False  # reactions do not change it
    conversion: str = ""


@dataclass(frozen=True)
class Function:
    arguments: tuple[str, ...]
    body: Formula


@dataclass(frozen=True)
class Trigger:
    """An SBML event.

    `at_start` is the opposite of its trigger's initialValue, and `reads_at_trigger` is useValuesFromTriggerTime.
    """

    label: str
    condition: Formula
    assignments: dict[str, Formula]
    delay: Formula | None
    priority: Formula | None
    at_start: bool
    persistent: bool
    reads_at_trigger: bool


@dataclass(repr=False)
class Network:
    """A flat SBML model. A reaction is a quantity whose assignment is its kinetic law."""

    origin: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    assignments: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    initials: dict[str, Formula] = field(default_factory=dict)
    changes: dict[str, list[tuple[str, Formula]]] = field(default_factory=dict)
    """For each species that reactions change: those reactions, and its signed stoichiometry in them."""
    events: list[Trigger] = field(default_factory=list)
    residuals: tuple[tuple[str, Formula], ...] = ()
    """Each algebraic rule, after the id that it determines."""

    def __repr__(self) -> str:
        return f"<SBML of {self.origin}>"

    @property
    def changed(self) -> set[str]:
        """The ids that a reaction, a rate rule, an algebraic rule or an event changes."""
        assigned = (name for event in self.events for name in event.assignments)
        return {*self.rates, *self.changes, *self.algebraic, *assigned}

    @cached_property
    def algebraic(self) -> dict[str, Formula]:
        return dict(self.residuals)

    def is_computed(self, name: str) -> bool:
        """Whether a rule or a kinetic law gives the id's value at all times."""
        return name in self.assignments or name in self.algebraic

    def definitions(self, names: Iterable[str]) -> list[Formula]:
        """The formulas of those of the ids that are computed: assignments, and the residuals of algebraic rules."""
        return [group[name] for name in names for group in (self.assignments, self.algebraic) if name in group]

    def label(self, name: str) -> str:
        return f"the {self.quantities[name].kind} {name!r}"

    def refusal(self, cause: str) -> InputError:
        return InputError(f"In {self.origin}: {cause}")

    def formulas(self) -> Iterator[tuple[str, Formula]]:
        """All maths but that of the function definitions, each formula with its place."""
        for group in (self.assignments, self.rates, self.initials, self.algebraic):
            yield from ((self.label(name), formula) for name, formula in group.items())
        for changes in self.changes.values():
            yield from ((self.label(reaction), formula) for reaction, formula in changes)
        for event in self.events:
            parts = (event.condition, event.delay, event.priority, *event.assignments.values())
            yield from ((event.label, formula) for formula in parts if formula)

    @cached_property
    def _local_names(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.quantities:
            if "." in name:
                for short in (name.partition(".")[2], name.replace(".", "_")):
                    names.setdefault(short, []).append(name)
        return names

    def knows(self, name: str) -> bool:
        return name in self.quantities or name in self._local_names

    def find(self, name: str) -> str:
        """The id that a user's name stands for. A local parameter may also go by `k` or `reaction_k`."""
        if name in self.quantities:
            return name
        found = self._local_names.get(name, [])
        if len(found) > 1:
            raise self.refusal(f"{name!r} is a local parameter of several reactions. Write one of {listed(found)}.")
        if not found:
            message = unknown("id", name, self.quantities)
            raise self.refusal(message if len(message) < 600 else f"{message[:600].rpartition(', ')[0]} and others.")
        return found[0]
