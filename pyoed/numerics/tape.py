"""Expression graphs as flat lists, from which machine code is made."""

from collections.abc import Mapping
from typing import NamedTuple


class Node(NamedTuple):
    """`("input", argument, element)`, `("constant", 0, 0, value)`, or an operation on earlier nodes.

    Truth values are 0.0 and 1.0. `if_else_zero(a, b)` is b where a is not zero, else 0 even if b is NaN. `mul0` and
    `div0` give zero for a zero factor or numerator, whatever the other operand is. Outside its domain an operation
    gives NaN. A unary operation has its operand twice. So have `row` and `search`, whose `value` is the code of
    their table.

    A `loop` runs its `body` on one vector, whose first elements it replaces by the body's results, until element 0 is
    zero. It gives the element `value`. Its operand is a chain of `copysign` nodes: the second operand of each is the
    next element of the vector, and the first is the rest of the chain.
    """

    operation: str
    first: int = 0
    second: int = 0
    value: float = 0.0
    body: "Tape | None" = None


class Tape(NamedTuple):
    """A function with one vector result. It holds indices and numbers only, never a user's text.

    The results from `shared` on are repeated as often as the caller asks. `repeats` has, for some arguments, the
    element from which they are repeated too, and how many there are in each repeat.
    """

    nodes: tuple[Node, ...]
    results: tuple[int, ...]
    shared: int
    repeats: Mapping[int, tuple[int, int]]
    fused: bool  # whether a product and a sum may be rounded as one, which two tapes might do differently
