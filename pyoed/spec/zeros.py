"""Terms that have a limit where a state, a control or the time is zero, but no value or derivative there.

A root or a fractional power is zero where its base is, and where the integration has left the base a little below
zero. In other terms, such as `1 / (1 + (K / x)**n)` or `x * log(x)`, a zero is replaced by a tiny number, once a trial
has shown that the term tends to a limit. A true pole stays one, and a comparison always sees the value itself.
"""

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array, Mask
from pyoed.problem.time_tolerance import ROUNDING
from pyoed.spec.symbols import Argument, apply, as_function, column, elements, evaluated, instructions, rewritten
from pyoed.tracing.tables import TABLES

_BAND = 1e-5  # how far below zero a state may be by error, as a share of its size
_NUDGE = 1e-40
_VANISHED = 1e-100  # a smaller base counts as zero, since the second derivative of its power would overflow
_ABSORBING = 1e-18  # adding and subtracting it rounds to zero the rate that `_NUDGE` alone gives
_HEAD_START = 1e-11  # keeps the slope of `(t - lag)**0.2` within what the spacing of times can resolve
_TRIALS = 3
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT)
_SINGULAR = (ca.OP_DIV, ca.OP_INV, ca.OP_LOG, *_POWERS)
DISCRETE = (
    ca.OP_LT,
    ca.OP_LE,
    ca.OP_EQ,
    ca.OP_NE,
    ca.OP_NOT,
    ca.OP_AND,
    ca.OP_OR,
    ca.OP_SIGN,
    ca.OP_FLOOR,
    ca.OP_CEIL,
)


def with_limits(function: Any, start: float, is_rate: bool = False, unknowns: Collection[int] = ()) -> Any:
    """A function of `(t, x, u, p)` as one of `(t, x, u, p, sizes)` that takes its limits at zero.

    `sizes` are those of the states, and zero where they are not known. `start` is where the time begins.
    With `is_rate`, a state whose rate tends to zero with it stays exactly zero, as in Gompertz growth without cells.
    The states at the places `unknowns` keep their slopes at zero, as Newton's method needs.
    """
    t, x, u, p = function.sx_in()
    symbols = [t, x, u, p, ca.SX.sym("sizes", x.numel())]
    if function.numel_out(0) == 0 or not _may_be_singular(function):
        return as_function(symbols, function(t, x, u, p))
    steps, results = instructions(function)
    exact = _values(steps, symbols, start)
    rows = [exact[position] for position in results]
    alone, together = _needs_limit(as_function(symbols, column(rows)), start)
    if not (alone.any() or together.any()):
        return as_function(symbols, column(rows))

    variables, bands = column([t, x, u]), column([0, _BAND * symbols[-1], ca.SX(u.numel(), 1)])
    at_zero = [_within(z, -band, _NUDGE) for z, band in zip(elements(variables), elements(bands), strict=True)]
    for j in (1 + place for place in unknowns):
        at_zero[j] = _within(variables[j], 0, _NUDGE)
    targets = [z + _NUDGE if j - 1 in unknowns else _NUDGE for j, z in enumerate(elements(variables))]
    gates = _vanishing_sums(steps, exact, symbols) if together.any() else {}
    moved = ca.SX.sym("moved", variables.numel())
    others = [moved[0], moved[1 : 1 + x.numel()], moved[1 + x.numel() :, :], *symbols[3:]]
    values = _values(steps, symbols, start, others, exact)
    nudged = as_function([moved, *symbols], column(values[position] for position in results))
    kinds = np.where(alone, 1, 2 * (together & np.isin(np.arange(len(at_zero)), list(gates))))
    for chosen in np.unique(kinds[kinds.any(axis=1)], axis=0):
        lifted = {j: at_zero[j] if chosen[j] == 1 else ca.logic_and(at_zero[j], gates[j]) for j in chosen.nonzero()[0]}
        point = (ca.if_else(lifted[j], targets[j], z) if chosen[j] else z for j, z in enumerate(elements(variables)))
        found = nudged(column(point), *symbols)
        for row in np.flatnonzero((kinds == chosen).all(axis=1)).tolist():
            own = lifted.get(1 + row, 0) if is_rate else 0
            rows[row] = (found[row] + ca.if_else(own, _ABSORBING, ca.SX(0))) + ca.if_else(own, -_ABSORBING, ca.SX(0))
    return as_function(symbols, column(rows))


def _within(value: Any, low: Any, high: Any) -> Any:
    """Nonzero if `low <= value < high`. It is written without a comparison, which would be taken for a switch."""
    return ca.copysign(1, value - low + _VANISHED) - ca.copysign(1, value - high)


def _magnitude(value: Any) -> Any:
    """`abs`, which would be taken for a switch too."""
    return ca.copysign(value, 1)


def _may_be_singular(function: Any) -> bool:
    varying: list[bool] = []
    for step in instructions(function)[0]:
        is_input = step.code == ca.OP_INPUT
        varying.append(step.operands[0] != Argument.P if is_input else any(varying[i] for i in step.operands))
        if step.code in _SINGULAR and varying[step.operands[-1 if step.code == ca.OP_DIV else 0]]:
            return True
    return False


def _needs_limit(function: Any, start: float) -> tuple[Mask, Mask]:
    """[results, time + states + controls] twice: the zeros at which a result needs its limit, and has one.

    The first is for a variable that is zero alone, and the second for all of them together, as in `s * i / (s + i)`.
    """
    t, x, u, p, _ = function.sx_in()
    variables, value = column([t, x, u]), function(t, x, u, p, 0)
    count = variables.numel()
    every = column([variables, p])
    both = as_function([variables, p], ca.horzcat(value, ca.jtimes(value, every, ca.SX.ones(every.numel()))))
    states = np.isin(np.arange(count), 1 + np.arange(x.numel()))
    patterns = np.vstack([np.eye(count, dtype=bool)[int(start > 0) :], states, np.arange(count) > 0])
    depends = np.array(as_function([variables, p], value).jac_sparsity(0, 0), dtype=bool)
    rng, alone, together = np.random.default_rng(0), np.zeros_like(depends), np.zeros_like(depends)
    for _ in range(_TRIALS):
        point, parameters = rng.uniform(0.5, 1.5, count), rng.uniform(1.1, 2.5, p.numel())
        point[0] += max(start, 0)

        def at(level: float, point: Array = point, parameters: Array = parameters) -> Array:
            """[patterns, results, value and derivative], with each pattern's variables at about `level`."""
            points = np.where(patterns, level * rng.uniform(0.5, 2, patterns.shape), point)
            found = evaluated(both, points, np.tile(parameters, (len(points), 1)))
            return found.reshape(len(points), 2, value.numel()).transpose(0, 2, 1)

        usual, zero, near, nearer = at(1.0), at(0.0), at(_NUDGE), at(1e-20 * _NUDGE)
        with np.errstate(invalid="ignore"):
            settles = np.abs(near - nearer)[..., 0] <= 1e-4 * np.abs(usual[..., 0])
        needs = np.isfinite(usual).all(axis=2) & ~np.isfinite(zero).all(axis=2) & settles
        alone |= needs[:-2].T @ patterns[:-2]
        together |= needs[-2:].T @ patterns[-2:]
    return alone & depends, together & depends


def _vanishing_sums(steps: list[Any], values: list[Any], symbols: list[Any]) -> dict[int, Any]:
    """For each of time, states and controls, whether a denominator or a logarithm's argument that holds it is zero.

    Only then may it be nudged with the others. Else an epidemic without a case would start from the nudge.
    """
    places = {step.operands[-1] for step in steps if step.code in (ca.OP_DIV, ca.OP_INV, ca.OP_LOG)}
    operands = [values[place] for place in sorted(places)]
    function = as_function([column(symbols[:3]), *symbols[3:]], column(operands))
    point = [np.full((1, function.nnz_in(k)), value) for k, value in enumerate((0.0, 1.3, 0.0))]
    point[0][0, 0] = 1.1
    (trial,) = evaluated(function, *point)
    gates: dict[int, Any] = {}
    for row, j in zip(*function.jac_sparsity(0, 0).get_triplet(), strict=True):
        if not abs(trial[row]) > 0:
            gates[j] = ca.logic_or(gates.get(j, 0), ca.copysign(1, operands[row] - _NUDGE) - 1)
    return gates


def _values(
    steps: list[Any], symbols: list[Any], start: float, moved: list[Any] | None = None, exact: list[Any] | None = None
) -> list[Any]:
    """The value of each instruction, with powers that take their limits.

    With `moved` for the arguments, comparisons keep their `exact` values, which are those at `symbols`.
    """
    values: list[Any] = []
    for position, step in enumerate(steps):
        if step.code in (ca.OP_INPUT, ca.OP_CONST):
            inputs = moved or symbols
            values.append(inputs[step.operands[0]][step.operands[1]] if step.operands else ca.SX(step.constant))
            continue
        operands = [values[place] for place in step.operands]
        if exact is not None and (step.code in DISCRETE or step.code in TABLES):
            values.append(exact[position])
        elif exact is not None and step.code == ca.OP_IF_ELSE_ZERO:
            values.append(apply(step.code, exact[step.operands[0]], operands[1]))
        elif step.code in _POWERS and ca.depends_on(base := (exact or values)[step.operands[0]], column(symbols[:3])):
            values.append(_power(step.code, operands, base, symbols, start))
        else:
            values.append(apply(step.code, *operands))
    return values


def _power(code: int, operands: list[Any], exact: Any, symbols: list[Any], start: float) -> Any:
    """A root or a power that is zero where its base is at or just below zero, unless the exponent is negative.

    `exact` is the base as a function of `symbols`.
    """
    (base, *exponent), (t, x, u, p, _) = operands, symbols
    vanished = _within(base, -_band(exact, symbols, start), _VANISHED)
    positive = ca.copysign(1, exponent[0] - _NUDGE) + 1 if exponent else 1
    grain = 0
    if not ca.depends_on(exact, x):
        slope = _magnitude(ca.jacobian(exact, t))
        grain = slope * ROUNDING * _magnitude(t)
        if ca.depends_on(exact, column([u, p])):
            base += positive * (slope * _HEAD_START * _magnitude(t - start) + grain)
    if exponent and not exponent[0].is_constant():
        base = ca.if_else(vanished, _NUDGE + grain, base)
    return ca.if_else(ca.logic_and(vanished, positive), 0, apply(code, base, *exponent))


def _without_abs(code: int, *operands: Any) -> Any:
    """The operation, but with a slope that keeps its size where the argument of `abs` is zero."""
    return operands[0] * ca.copysign(1, operands[0]) if code == ca.OP_FABS else apply(code, *operands)


def _band(base: Any, symbols: list[Any], start: float) -> Any:
    """How far below zero `base` may be by error. One that a state divides gets no allowance."""
    t, x, _, _, sizes = symbols
    slopes = ca.jacobian(rewritten(as_function(symbols, base), _without_abs), column([t, x]))
    point = [
        np.full((1, each.numel()), value) for each, value in zip(symbols, (start + 1.1, 0, 1.2, 1.3, 1), strict=True)
    ]
    if not np.isfinite(evaluated(as_function(symbols, ca.sum2(slopes)), *point)).all():
        return ca.SX(0)
    errors = column([_BAND * _magnitude(t - start) + 4 * ROUNDING * _magnitude(t), _BAND * sizes])
    terms = zip(elements(slopes.T), elements(errors), strict=True)
    return sum((_magnitude(slope) * error for slope, error in terms if not slope.is_zero()), ca.SX(0))
