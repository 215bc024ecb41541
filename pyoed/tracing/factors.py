"""The LU factorisation of a small matrix of expressions, for several right-hand sides."""

from typing import Any

import casadi as ca

from pyoed.tracing.seams import magnitude, reaches, side


def forward_jacobian(value: Any, symbols: Any) -> Any:
    """The Jacobian in forward mode, in which a branch that is not taken cannot give NaN."""
    return ca.densify(ca.jtimes(value, symbols, ca.SX.eye(symbols.numel())))


class Factors:
    """Gaussian elimination with scaled partial pivoting. Rows are exchanged at seams, so the graph has no switch.

    A row's scale is `abs(row) @ weights`. With the unknowns' magnitudes as `weights`, no choice of units changes the
    pivots (Skeel, Journal of the ACM 26, 1979).
    """

    def __init__(self, matrix: Any, weights: Any = None) -> None:
        size, sign = matrix.size1(), ca.SX(1)
        scales = magnitude(matrix) @ (ca.SX.ones(size) if weights is None else weights)
        self._rows = rows = [[*ca.horzsplit(matrix[i, :]), scales[i]] for i in range(size)]
        self._exchanges: list[list[tuple[int, Any]]] = [[] for _ in rows]
        self._multipliers: list[list[tuple[int, Any]]] = [[] for _ in rows]
        for k, top in enumerate(rows):
            below = [(i, row) for i, row in enumerate(rows) if i > k and not row[k].is_zero()]
            for i, row in below:
                own, other = magnitude(top[k]) * row[-1], magnitude(row[k]) * top[-1]
                stays = ca.SX(0) if top[k].is_zero() else reaches(own, other)
                self._exchanges[k].append((i, stays))
                sign = sign * (stays - 1)
                for j in range(k, size + 1):
                    top[j], row[j] = _exchanged(stays, top[j], row[j])
            for i, row in below:
                self._multipliers[k].append((i, multiplier := row[k] / top[k]))
                for j in range(k + 1, size):
                    row[j] = row[j] - multiplier * top[j]
            sign = sign * (side(top[k]) if k < size - 1 else top[k])
        self.orientation = sign
        """A number with the sign of the determinant. It is zero or NaN where the matrix is singular."""

    def solve(self, right: Any) -> Any:
        found = ca.vertsplit(ca.densify(right))
        for k in range(len(found)):
            for i, stays in self._exchanges[k]:
                found[k], found[i] = _exchanged(stays, found[k], found[i])
            for i, multiplier in self._multipliers[k]:
                found[i] = found[i] - multiplier * found[k]
        for k, row in reversed(list(enumerate(self._rows))):
            found[k] = (found[k] - sum(row[j] * found[j] for j in range(k + 1, len(found)))) / row[k]
        return ca.vertcat(*found)


def _exchanged(stays: Any, first: Any, second: Any) -> tuple[Any, Any]:
    if ca.is_equal(first, second):
        return first, second
    return ca.if_else(stays, first, second), ca.if_else(stays, second, first)
