"""Parsing the formulas in PEtab's tables, and building new formulas from them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from pyoed.errors import InputError
from pyoed.formats.petab.files import as_float
from pyoed.formats.sbml.formulas import parse
from pyoed.formats.sbml.limits import check_limit
from pyoed.formats.sbml.network import Formula, Network, Quantity, Term, constant

TIME: Formula = (Term("time"),)
_SIGNS = re.compile(r"&&|\|\||[<>=!]=|[<>(),]")


def symbol(name: str) -> Formula:
    return (Term("id", name=name),)


def call(operator: str, *operands: Formula | float) -> Formula:
    """The formula that applies a MathML operator to the operands."""
    parts = [each if isinstance(each, tuple) else constant(each) for each in operands]
    check_limit("A formula", "operations once functions are expanded", sum(map(len, parts)))
    return (*(term for part in parts for term in part), Term(operator, len(parts)))


def cases(options: Iterable[tuple[Formula, Formula]], otherwise: Formula) -> Formula:
    """A piecewise formula: the value of the first pair (value, condition) whose condition holds, or `otherwise`."""
    pairs = list(options)
    while pairs and pairs[-1][0] == otherwise:
        pairs.pop()
    return call("piecewise", *(part for pair in pairs for part in pair), otherwise) if pairs else otherwise


def number_of(formula: Formula | None) -> float | None:
    """The value of a formula that is a plain number, and None for any other."""
    return formula[0].number if formula and len(formula) == 1 and formula[0].kind == "number" else None


def ids_of(formula: Formula) -> set[str]:
    return {term.name for term in formula if term.kind == "id"}


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """A formula with the given formulas in place of some ids."""
    parts = [values.get(term.name, (term,)) if term.kind == "id" else (term,) for term in formula]
    check_limit("A formula", "operations once functions are expanded", sum(map(len, parts)))
    return tuple(term for part in parts for term in part)


def offsets_of(formula: Formula, constants: Collection[str]) -> set[str]:
    """Those of the `constants` that are added to, or taken from, a term that reads other ids."""
    stack, found = list[Formula](), set[str]()
    for term in formula:
        operands = stack[len(stack) - term.arity :]
        if term.kind in ("plus", "minus") and any(ids_of(each) - {*constants} for each in operands):
            found |= {each[0].name for each in operands if len(each) == 1 and each[0].name in constants}
        stack[len(stack) - term.arity :] = [(*(part for each in operands for part in each), term)]
    return found


def with_ids(network: Network, names: Iterable[str]) -> Network:
    """A copy that also has parameters of these names, without values."""
    new = {name: Quantity("parameter") for name in names if name not in network.quantities}
    return replace(network, quantities=network.quantities | new)


class Vocabulary:
    """The ids that a table's formulas may use. `aliases` are the mapping table's names for the model's ids."""

    def __init__(self, network: Network, aliases: Mapping[str, str], further: Collection[str] = ()) -> None:
        self.network, self.aliases = with_ids(network, [*aliases, *further]), dict(aliases)
        self._known: dict[str, Formula] = {}

    def read(self, text: str) -> Formula:
        """Parse a cell's formula, with aliases replaced by the model's ids."""
        if not math.isnan(value := as_float(text)):
            return constant(value)
        if text not in self._known:
            formula = parse(text, self.network, natural_log=True)
            _check_order(text)
            self._known[text] = substituted(formula, {name: symbol(own) for name, own in self.aliases.items()})
        return self._known[text]


def _check_order(text: str) -> None:
    """Refuse `a || b && c` and `a < b < c`, which PEtab reads from left to right, and SBML does not."""
    levels: list[set[str]] = [set()]
    for sign in _SIGNS.findall(text):
        if sign == "(":
            levels.append(set())
        elif sign == ")":
            levels.pop()
        elif sign == ",":
            levels[-1] = set()
        elif ("||" if sign == "&&" else "" if sign == "||" else "<") in levels[-1]:
            raise InputError(f"In {text[:200]!r}, tools differ on when {sign} acts. Add parentheses.")
        else:
            levels[-1] = levels[-1] - {"<"} | {sign} if sign in ("&&", "||") else levels[-1] | {"<"}
