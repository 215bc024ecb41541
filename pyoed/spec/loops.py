"""Two operations that CasADi's scalar graphs lack: a loop, and a value without its derivative.

Both are written as a table's operation is, under a code of their own, so CasADi takes them to depend on their
arguments and to have the derivative zero. Only machine code can evaluate them. A loop has many arguments, which hang
on a chain of `copysign` operations: see `numerics.tape.Node`.
"""

import hashlib
from typing import Any

import casadi as ca

from pyoed.numerics import lookups
from pyoed.spec.symbols import as_function, column, elements
from pyoed.tracing.tables import MARKER, tables_in

DETACHED = 2**51
LOOPS: dict[int, tuple[Any, int]] = {}
"""By code: the body of a loop, and which of its results the operation gives. The code is a hash of both."""
_BODIES: dict[str, Any] = {}  # by hash; they last as long as the process, like their machine code


def detached(value: Any) -> Any:
    """`value`, with the derivative zero."""
    return column(each if each.is_constant() else _marked(DETACHED, each) for each in elements(value))


def repeated(carried: Any, first: Any, following: Any, wanted: Any) -> Any:
    """Set the symbols `carried` to `first`, and then to `following` until the first of them is zero.

    Gives the last values of those that are `wanted`. `following` may hold any other symbols too.
    """
    places = {symbol.element_hash(): place for place, symbol in enumerate(elements(carried))}
    others = column(symbol for symbol in ca.symvar(following) if symbol.element_hash() not in places)
    body = as_function([column([carried, others])], following)
    digest = hashlib.sha256(body.serialize().encode()).hexdigest()
    body = _BODIES.setdefault(digest, body)
    for table in tables_in(body):
        lookups.link(table.code, table.numbers)
    arguments = list(elements(ca.densify(column([first, others]))))
    chain = ca.sumsqr(column(arguments))  # CasADi would fold a constant, as any one argument may become later
    for argument in reversed(arguments):
        chain = ca.copysign(chain, argument)
    found = []
    for place in (places[symbol.element_hash()] for symbol in elements(wanted)):
        code = DETACHED | int.from_bytes(hashlib.sha256(f"{digest}{place}".encode()).digest()[:7]) >> 5
        LOOPS.setdefault(code, (body, place))
        found.append(_marked(code, chain))
    return column(found)


def _marked(code: int, argument: Any) -> Any:
    return ca.SX.binary(MARKER, ca.copysign(ca.SX(float(code)), argument), ca.SX(0))
