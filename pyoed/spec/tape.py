"""From CasADi's graphs to tapes."""

import math
from typing import Any

import casadi as ca

from pyoed.numerics import lookups
from pyoed.numerics.tape import Node, Tape
from pyoed.spec.loops import DETACHED, LOOPS
from pyoed.spec.symbols import Instruction, instructions
from pyoed.tracing.tables import TABLES, Kind, tables_in

UNARY = (
    *("neg", "exp", "log", "sqrt", "sq", "twice", "inv", "fabs", "sign", "floor", "ceil", "not"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "log1p", "expm1"),
)
BINARY = (
    *("add", "sub", "mul", "div", "pow", "fmin", "fmax", "atan2", "hypot", "fmod", "copysign"),
    *("lt", "le", "eq", "ne", "and", "or", "if_else_zero"),
)
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in (*UNARY, *BINARY)} | {ca.OP_CONSTPOW: "pow"}
_OVERFLOWS = ("exp", "sinh", "cosh", "pow")
_BOUNDED = ("lt", "le", "eq", "ne", "and", "or", "not", "sign", "tanh", "erf", "atan", "sin", "cos")


def record(function: Any, *, is_derivative: bool = False) -> tuple[tuple[Node, ...], tuple[int, ...]]:
    """The nodes and results of a CasADi function with dense arguments and one dense result.

    In a derivative, the branch that `np.where` did not take is multiplied by zero, which gives NaN where that branch
    is undefined. So does one over an overflow. `is_derivative` keeps such products at zero.
    """
    steps, results = instructions(function)
    nodes: list[Node] = []
    vanishes: list[bool] = []  # whether a node may be a zero of that kind
    overflows: list[bool] = []
    bodies: dict[int, Tape] = {}
    for step in steps:
        if step.code in (ca.OP_INPUT, ca.OP_CONST) or step.code >= DETACHED:  # the tables' codes are larger still
            nodes.append(_source(step, bodies))
            vanishes.append(False)
            overflows.append(False)
            continue
        name, first, second = _NAMES[step.code], step.operands[0], step.operands[-1]
        divides, inherited = name in ("div", "inv"), vanishes[first] or vanishes[second]
        gated = name == "if_else_zero" and not math.isnan(nodes[second].value)
        vanishes.append(gated or (divides and overflows[second]) or inherited)
        large = name in _OVERFLOWS or (divides and vanishes[second]) or overflows[first] or overflows[second]
        overflows.append(large and name not in _BOUNDED)
        scaled = "constant" in (nodes[first].operation, nodes[second].operation)
        if is_derivative and not scaled and (inherited if name == "mul" else name == "div" and vanishes[first]):
            name += "0"
        nodes.append(Node(name, first, second))
    return tuple(nodes), tuple(results)


def link_tables(function: Any) -> None:
    """Let the machine code of a function find its tables. That must precede the loading of the code."""
    for table in tables_in(function):
        lookups.link(table.code, table.numbers)


def _source(step: Instruction, bodies: dict[int, Tape]) -> Node:
    """The node of an input, a constant, or an operation that is not CasADi's. `bodies` gathers the loops' tapes."""
    if step.code == DETACHED:
        return Node("fmin", step.operands[0], step.operands[0])
    if step.code in LOOPS:
        body, place = LOOPS[step.code]
        if id(body) not in bodies:
            bodies[id(body)] = Tape(*record(body), body.nnz_out(0), {}, fused=False)
        return Node("loop", step.operands[0], step.operands[0], place, bodies[id(body)])
    if (table := TABLES.get(step.code)) is not None:
        return Node("row" if table.kind is Kind.VALUES else "search", step.operands[0], step.operands[0], table.code)
    return Node("input", step.operands[0], step.operands[1]) if step.operands else Node("constant", value=step.constant)
