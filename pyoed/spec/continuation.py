"""Solving g(z, rest) = 0 inside a jump, by continuation from rest = 1 to 0 and a damped Newton's method.

A predictor follows the tangent dz = -g_z⁻¹ g_rest d rest, and Newton's steps -damping g_z⁻¹ g correct it (Allgower and
Georg, Introduction to Numerical Continuation Methods, chapter 6). Both lengths follow the nonlinearity that the last
step has met, in a norm that no scaling changes (Deuflhard, Newton Methods for Nonlinear Problems, 3.3). A step stands
only if its secant agrees with the tangents at both of its ends, and neither the determinant nor a denominator has
changed its sign. So the iterates stay on their branch, and a branch that ends in a fold gives NaN.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyoed.spec.loops import repeated
from pyoed.spec.symbols import along, apply, as_function, column, elements, instructions
from pyoed.tracing.factors import Factors, forward_jacobian

_TINY = 1e-300


@dataclass(frozen=True)
class Tuning:
    iterations: int = 1000  # from each start
    bend: float = 0.6  # by what share of a step its secant may miss a tangent; below the 2/3 of a leap across a cubic
    near: float = 1e-5  # a relative error that counts as being on the branch
    short: float = 1e-6  # a step below this share of an unknown's peak may cross a kink
    cautious: float = 1 / 16  # provided that it is damped this much
    shrinkage: float = 0.99  # the most of its value that an unknown may lose in a step, since branches meet near zero
    vanished: float = 1e-12  # the share of its peak below which it may cross zero
    hopeless: float = 1e-30  # the damping at which a start is given up
    restarts: tuple[float, ...] = (0.5, 3, 1e-3, 1e3, 1e-9, -1, -1e3, -1e-3)  # multiples of the first guess
    ulps: float = 4.0  # a residual within so many times its rounding error is zero


TUNING = Tuning()


def factorised(residual: Any, z: Any) -> tuple[Any, Factors]:
    """The Jacobian of `residual` in `z`, and its factors."""
    slopes = forward_jacobian(residual, z)
    return slopes, Factors(slopes, ca.fabs(z) + 1e-100)


def rounding_error(residual: Any, z: Any) -> Any:
    """How far from zero `residual` may be at a solution, by a running error bound on the operations that hold `z`.

    See Higham, Accuracy and Stability of Numerical Algorithms, 3.3.
    """
    own = {symbol.element_hash() for symbol in elements(z)}
    symbols = [z, column(symbol for symbol in ca.symvar(residual) if symbol.element_hash() not in own)]
    given = ca.fabs(z) + 1e-14 * ca.mmax(ca.fabs(z))  # an unknown that is zero gets the others' rounding errors
    steps, results = instructions(as_function(symbols, residual))
    values: list[Any] = []
    errors: list[Any] = []
    for step in steps:
        error = ca.SX(0)
        if step.code in (ca.OP_INPUT, ca.OP_CONST):
            value = symbols[step.operands[0]][step.operands[1]] if step.operands else ca.SX(step.constant)
            error = given[step.operands[1]] if step.operands[:1] == (0,) else error
        else:
            operands, inherited = ([each[k] for k in step.operands] for each in (values, errors))
            value = apply(step.code, *operands)
            if step.code == ca.OP_IF_ELSE_ZERO:
                error = apply(step.code, operands[0], inherited[1])
            elif not all(each.is_zero() for each in inherited):
                partials = _partials(step.code, len(operands))(column(operands))
                error = ca.dot(ca.fabs(partials), column(inherited)) + ca.fabs(value)
        values.append(value)
        errors.append(error)
    bounds = TUNING.ulps * np.finfo(float).eps * column(errors[position] for position in results)
    return ca.if_else(bounds < np.inf, bounds, 0) + _TINY


@cache
def _partials(code: int, count: int) -> Any:
    operands = ca.SX.sym("operand", count)
    return as_function([operands], forward_jacobian(apply(code, *elements(operands)), operands).T)


class _Iterate(NamedTuple):
    """What the loop carries. From `rest` on, it describes the last point that was accepted."""

    running: Any
    restarts: Any
    steps: Any  # that were tried since the last start
    damping: Any  # of Newton's step
    stride: Any  # the share of the rest that a predictor takes
    reach: Any  # the relative error from which a predictor may set out, beyond `Tuning.near`
    rest: Any
    z: Any
    peaks: Any
    residual: Any  # zero where it is within its rounding error, like the correction
    correction: Any  # g_z⁻¹ g
    tangent: Any  # g_z⁻¹ g_rest
    signs: Any  # of the determinant, and of the denominators


class Start(NamedTuple):
    """Where the search for a root begins, which is at the unknowns' present values."""

    rest: Any  # 1 to follow a branch from the old inputs, else 0
    orientation: Any  # the sign that the determinant had, or 0 if there is none to keep
    is_guess: Any  # whether to try other starts when this one leads nowhere
    may_restart: Any  # whether to do so when it has the wrong orientation, or no value


def root(residual: Any, z: Any, rest: Any, denominators: Any, start: Start) -> Any:
    """The zero of `residual` in `z` at `rest` = 0, or NaN. It has no derivative.

    Of other starts, those with the old orientation come first. The last is `z` again with either, since a switch may
    have changed the sign of an equation.
    """

    def begun(restarts: Any, point: Any, left: Any) -> _Iterate:
        zeros, signs = ca.SX.zeros(z.numel()), ca.SX.zeros(1 + denominators.numel())
        return _Iterate(1, restarts, 0, 1, 1, 0, left, point, ca.fabs(point), zeros, zeros, zeros, signs)

    first = begun(0, z, start.rest)
    last = _Iterate(*(ca.SX.sym(name, ca.SX(value).numel()) for name, value in first._asdict().items()))
    is_final = last.restarts == len(TUNING.restarts) + 1
    orientation = ca.if_else(is_final, 0, start.orientation)
    following, is_stuck = _step(last, residual, z, rest, denominators, orientation)

    spread = ca.if_else(z == 0, 1, z) * ca.DM(1 + 0.3 * np.arange(z.numel()) / z.numel())  # which breaks symmetries
    scale = sum((last.restarts == k) * each for k, each in enumerate(TUNING.restarts))
    again = begun(last.restarts + 1, ca.if_else(scale == 0, z, scale * spread), 0)
    allowed = _any(start.is_guess, last.restarts > 0, ca.logic_and(last.steps == 0, start.may_restart))
    allowed = ca.logic_and(allowed, ca.logic_not(is_final))
    again = again._replace(running=allowed, z=ca.if_else(allowed, again.z, np.nan))
    return repeated(column(last), column(first), ca.if_else(is_stuck, column(again), column(following)), last.z)


def _step(last: _Iterate, residual: Any, z: Any, rest: Any, denominators: Any, orientation: Any) -> tuple[Any, Any]:
    """The iterate after one more evaluation of the equations, and whether its start has failed."""
    is_first, size = last.steps == 0, ca.fabs(last.z)
    is_near = ca.fabs(last.correction) <= (TUNING.near + last.reach) * size
    predicts = _all(last.steps > 0, last.rest > 0, is_near)
    trust = ca.if_else(predicts, last.stride, last.damping)
    advance, share = predicts * last.stride * last.rest, ca.if_else(predicts, 1, last.damping)
    step = advance * last.tangent - share * last.correction
    is_capped = ca.logic_and(ca.sign(last.z) * step < 0, size > TUNING.vanished * last.peaks)
    cap = ca.fmin(ca.mmin(ca.if_else(is_capped, TUNING.shrinkage * size / ca.fabs(step), 1)), 1)
    step, advance, share = cap * step, cap * advance, cap * share
    point, left = last.z + step, last.rest - advance

    factors = factorised(residual, z)[1]
    tangent = ca.if_else(last.rest > 0, factors.solve(along(residual, (rest, 1))), 0)
    signs = ca.sign(column([factors.orientation, denominators]))
    is_solved = _all(ca.fabs(residual) <= rounding_error(residual, z))
    found = [residual, factors.solve(residual), factors.solve(last.residual), tangent, signs, is_solved]
    value, correction, earlier, tangent, signs, is_solved = ca.substitute(found, [z, rest], [point, left])

    width = size + ca.fabs(point) + _TINY
    length = ca.mmax(ca.fabs(step) / width)
    misses = correction - (1 - share) * earlier, correction - earlier + advance * tangent - step
    excess = ca.fmax(*map(ca.fabs, misses)) / ((TUNING.bend * length + TUNING.near) * width)
    is_short = ca.logic_or(ca.fabs(step) <= TUNING.short * last.peaks, ca.logic_and(size == 0, trust <= TUNING.short))
    excess = ca.mmax(ca.if_else(ca.logic_and(is_short, trust <= TUNING.cautious), 0, excess))
    keeps_signs = ca.if_else(is_first, signs[0] * orientation >= 0, _all(signs == last.signs))
    is_regular = _all(ca.norm_1(correction) + ca.norm_1(tangent) < np.inf, ca.fabs(signs[0]) == 1, keeps_signs)
    stands = ca.logic_and(is_regular, ca.logic_or(is_first, excess <= 1))

    factor = ca.if_else(is_regular, ca.fmin(ca.fmax(0.8 / excess, 0.1), 10), 0.25)
    factor = ca.if_else(stands, ca.fmax(cap * factor, ca.fmin(factor, 1)), cap * ca.fmin(factor, 0.5))
    trust = ca.if_else(is_first, 1, ca.fmin(trust * factor, 1))
    tried = last._replace(
        steps=last.steps + 1,
        damping=ca.if_else(predicts, last.damping, trust),
        stride=ca.if_else(predicts, trust, last.stride),
        reach=0,
    )
    accepted = tried._replace(
        running=ca.logic_not(ca.logic_and(is_solved, left == 0)),
        reach=ca.if_else(predicts, 0.1 * length, last.reach),
        rest=left,
        z=point,
        peaks=ca.fmax(last.peaks, ca.fabs(point)),
        residual=ca.if_else(is_solved, 0, value),
        correction=ca.if_else(is_solved, 0, correction),
        tangent=tangent,
        signs=signs,
    )
    is_stuck = _any(
        ca.logic_and(is_first, ca.logic_not(stands)), last.steps >= TUNING.iterations, trust < TUNING.hopeless
    )
    return [ca.if_else(stands, new, old) for new, old in zip(accepted, tried, strict=True)], is_stuck


def _all(*conditions: Any) -> Any:
    return ca.mmin(column(conditions))


def _any(*conditions: Any) -> Any:
    return ca.mmax(column(conditions))
