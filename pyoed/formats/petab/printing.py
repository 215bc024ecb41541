"""Formulas as the text of PEtab's tables."""

import math

from pyoed.errors import InputError
from pyoed.formats.sbml.network import Formula, Term

_LOOSE, _SUM, _PRODUCT, _POWER, _ATOM = range(5)  # how tightly a text binds
_INFIX = {"plus": (" + ", _SUM), "minus": (" - ", _SUM), "times": (" * ", _PRODUCT), "divide": (" / ", _PRODUCT)}
_INFIX |= {"power": ("^", _POWER), "and": (" && ", _LOOSE), "or": (" || ", _LOOSE), "eq": (" == ", _LOOSE)}
_INFIX |= {"neq": (" != ", _LOOSE), "lt": (" < ", _LOOSE), "leq": (" <= ", _LOOSE)}
_INFIX |= {"gt": (" > ", _LOOSE), "geq": (" >= ", _LOOSE)}
_CIRCULAR = [arc + name + h for arc in ("", "arc") for name in ("sin", "cos", "tan") for h in ("", "h")]
_FUNCTIONS = {"exp", "ln", "abs", "sign", "piecewise", *_CIRCULAR}


def as_text(formula: Formula) -> str:
    """The formula in PEtab's grammar. What only SBML or pyoed can state is refused."""
    stack: list[tuple[str, int]] = []
    for term in formula:
        operands = stack[len(stack) - term.arity :]
        stack[len(stack) - term.arity :] = [_applied(term, operands)]
    return stack[0][0]


def _applied(term: Term, operands: list[tuple[str, int]]) -> tuple[str, int]:
    kind, texts = term.kind, [text for text, _ in operands]
    if kind == "number" and math.isfinite(term.number):
        return repr(float(term.number)).removesuffix(".0"), _ATOM if term.number >= 0 else _LOOSE
    if kind == "time" or (kind == "id" and "." not in term.name):
        return term.name or kind, _ATOM
    if kind in ("minus", "not") and term.arity == 1:
        return f"{'-' if kind == 'minus' else '!'}{_bracketed(operands[0], _ATOM)}", _LOOSE
    if kind in ("plus", "times", "and", "or", "min", "max") and term.arity == 1:
        return operands[0]
    if kind in _INFIX and term.arity > 1:
        sign, level = _INFIX[kind]
        first = _bracketed(operands[0], level + (level in (_LOOSE, _POWER)))
        return sign.join([first, *(_bracketed(each, level + 1) for each in operands[1:])]), level
    if kind in ("log", "root") and term.arity == 2:
        if kind == "log":
            return f"log({texts[1]}, {texts[0]})", _ATOM
        return f"{_bracketed(operands[1], _ATOM)}^(1 / {_bracketed(operands[0], _ATOM)})", _POWER
    if kind in _FUNCTIONS or (kind in ("min", "max") and term.arity == 2):
        return f"{kind}({', '.join(texts)})", _ATOM
    raise InputError(
        f"PEtab's tables cannot state {term.name or kind!r}. Write the formula with global ids, numbers, + - * / ^ and "
        "functions such as exp and ln."
    )


def _bracketed(operand: tuple[str, int], level: int) -> str:
    return operand[0] if operand[1] >= level else f"({operand[0]})"
