"""The structure of a model's algebraic equations, and the elimination of those that have an explicit solution.

A maximum matching gives each equation an unknown, and the strong components of the result are the blocks of a block
triangular form (Duff, Erisman and Reid, Direct Methods for Sparse Matrices, chapter 6). A block that is linear in its
unknowns is solved in symbols. Any other is torn as far as that loses no digits, and left to `spec/manifold.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyoed.arrays import Mask
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.size_limits import check_size
from pyoed.tracing.factors import Factors, forward_jacobian

_SINGULAR = 1e14  # a condition number that only rounding keeps finite
_TRIALS = 4
_REMEDY = (
    "pyoed solves algebraic equations of index 1. Differentiate a constraint on the other states in time until it "
    "holds an algebraic state, and replace an equation that follows from the others. For an algebraic state z = f, "
    "dynamics gives the residual x.z - f: neither f, nor x.z == f."
)


def reduced(equations: Any, states: list[str], algebraic: Sequence[str]) -> Any:
    """The `Equations` with explicit solutions put in everywhere, and each other residual in the row of its unknown."""
    symbols = equations.rate.sx_in()
    rows, places = ca.vertsplit(equations.rate(*symbols)), [states.index(name) for name in algebraic]
    found = _Reduction(symbols, states)
    found.reduce({place: rows[place] for place in places}, places)
    eliminated = tuple(sorted(set(places) - found.residuals.keys()))

    def function(value: Any) -> Any:
        return ca.Function("f", symbols, [ca.densify(found.solved(value))], {"cse": True})

    rate, initial = ca.vertcat(*rows), equations.initial(*symbols)
    for place in places:
        rate[place] = found.residuals.get(place, 0)
        initial[place] = 0 if place in eliminated else initial[place]
    readers = ("output", "target", "conditions", "effects", "limited")
    changes: dict[str, Any] = {name: function(getattr(equations, name)(*symbols)) for name in readers}
    return replace(
        equations,
        rate=function(rate),
        initial=function(initial),
        blocks=tuple(found.blocks),
        eliminated=eliminated,
        orientations=function(ca.vertcat(ca.SX(0, 1), *found.orientations)),
        **changes,
    )


class _Reduction:
    """Equations and unknowns are both known by the places of their states."""

    def __init__(self, symbols: list[Any], states: list[str]) -> None:
        self.symbols, self.x, self.states = symbols, symbols[1], states
        self.values = ca.SX(self.x)  # each state, in terms of those that are not eliminated
        self.blocks: list[tuple[int, ...]] = []
        self.residuals: dict[int, Any] = {}  # by the unknown that each is matched to
        self.orientations: list[Any] = []

    def solved(self, value: Any) -> Any:
        return ca.substitute(value, self.x, self.values)

    def reduce(self, residuals: dict[int, Any], unknowns: list[int]) -> None:
        rows = list(residuals)
        residual = self.solved(ca.vertcat(*residuals.values()))
        pattern = np.array(ca.jacobian_sparsity(residual, self.x[unknowns]), dtype=bool)
        matched = csgraph.maximum_bipartite_matching(sparse.csr_array(pattern), perm_type="column")
        if (matched < 0).any():
            spare, free = np.array(rows)[matched < 0], np.delete(unknowns, matched[matched >= 0])
            raise InputError(
                f"The model's index is above 1: no algebraic equation determines {self._names(free)}, and the "
                f"residual of {self._names(spare)} has no algebraic state left to determine. {_REMEDY}"
            )
        for block in _blocks(pattern[:, matched]):
            self._block({rows[i]: self.solved(residual[i]) for i in block}, [unknowns[matched[i]] for i in block])

    def _block(self, residuals: dict[int, Any], unknowns: list[int]) -> None:
        residual, z = ca.vertcat(*residuals.values()), self.x[unknowns]
        slopes, is_linear = forward_jacobian(residual, z), _is_linear(residual, z)
        if not is_linear and (row := self._tear(residuals, unknowns)) is not None:
            self.reduce({i: each for i, each in residuals.items() if i != row[0]}, [j for j in unknowns if j != row[1]])
            return
        if not (is_linear and slopes.is_constant()):
            check_size("algebraic states that are solved together", len(unknowns), "Solve for some of them by hand.")
        if self._is_singular(slopes):
            raise InputError(
                f"The model's index is above 1, or its solution is not unique: the Jacobian of the algebraic equations "
                f"for {self._names(unknowns)} is singular. {_REMEDY}"
            )
        if is_linear:
            factors = Factors(slopes)
            self._eliminate(z, factors.solve(-ca.substitute(residual, z, ca.SX.zeros(z.numel()))))
            self.orientations += [] if factors.orientation.is_constant() else [factors.orientation]
        else:
            self.blocks.append(tuple(unknowns))
            self.residuals |= dict(zip(unknowns, residuals.values(), strict=True))

    def _tear(self, residuals: dict[int, Any], unknowns: list[int]) -> tuple[int, int] | None:
        """Eliminate an unknown that an equation gives as one term, and return both. A sum might cancel."""
        for row, residual in residuals.items():
            for place in sorted(unknowns, key=lambda each: each != row):
                slope = forward_jacobian(residual, z := self.x[place])
                if slope.is_constant() and not slope.is_zero() and _is_linear(residual, z):
                    term = rest = ca.substitute(residual, z, ca.SX(0))
                    while term.op() == ca.OP_NEG:
                        term = term.dep(0)
                    if term.op() not in (ca.OP_ADD, ca.OP_SUB):
                        self._eliminate(z, -rest / slope)
                        return row, place
        return None

    def _eliminate(self, z: Any, solution: Any) -> None:
        self.values = ca.substitute(self.values, z, solution)

    def _is_singular(self, slopes: Any) -> bool:
        """Whether the matrix is singular at scattered points, by the condition number that no scaling improves.

        That is the spectral radius of |A⁻¹| |A| (Bauer, Numerische Mathematik 5, 1963).
        """
        function, rng = ca.Function("f", self.symbols, [slopes]), np.random.default_rng(0)
        entries = sum(not entry.is_zero() for entry in slopes.nonzeros())
        for _ in range(_TRIALS):
            matrix = np.array(function(*(rng.uniform(0.5, 1.5, each.numel()) for each in self.symbols)))
            if not np.isfinite(matrix).all() or np.count_nonzero(matrix) < entries:  # the point is no fair sample
                return False
            try:
                if np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(matrix)) @ np.abs(matrix))).max() < _SINGULAR:
                    return False
            except np.linalg.LinAlgError:
                continue
        return True

    def _names(self, places: Any) -> str:
        return listed([self.states[place] for place in sorted(places)])


def _blocks(needs: Mask) -> list[list[int]]:
    """The strong components of the graph in which row i `needs` column j, each after those that it needs."""
    count, labels = csgraph.connected_components(needs, connection="strong")
    earlier = {label: set(labels[needs[labels == label].any(axis=0)].tolist()) - {label} for label in range(count)}
    return [np.flatnonzero(labels == label).tolist() for label in TopologicalSorter(earlier).static_order()]


def _is_linear(value: Any, symbols: Any) -> bool:
    """Whether `value` is affine in `symbols`. CasADi's own test takes `z + (z > 1)` to be so."""
    function = ca.Function("f", [symbols], [value], {"allow_free": True})
    varies: dict[int, bool] = {}  # by the slot of each result
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        if code in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER):
            varies[function.instruction_output(k)[0]] = code == ca.OP_INPUT
        elif code != ca.OP_OUTPUT:
            operands = [varies[slot] for slot in function.instruction_input(k)]
            allowed = {ca.OP_MUL: not all(operands), ca.OP_DIV: not operands[-1], ca.OP_IF_ELSE_ZERO: not operands[0]}
            if any(operands) and not allowed.get(code, code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)):
                return False
            varies[function.instruction_output(k)[0]] = any(operands)
    return True
