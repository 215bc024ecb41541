"""Whether a step has carried a lane past a switch, and where.

Each mode has a margin, which is negative once the mode is false. From the margins and their slopes at both ends of
a step, one graph tells the integrator how much of the step it may take.
"""

from dataclasses import replace
from typing import Any

import casadi as ca

from pyoed.problem.time_tolerance import COMPUTED, ROUNDING
from pyoed.spec.clock import FAR
from pyoed.spec.depletion import Approach, approach
from pyoed.spec.switches import Switch
from pyoed.spec.symbols import along, column, elements, is_number
from pyoed.spec.ties import tie_width

CLEAR = 2.0
"""The share of a step that holds no switch. It is one more while a switch in time lies ahead."""
_HUGE = 1e150
_TINY = 1e-300
_NOISE = 1e-13  # the rounding error that a state may have gathered, as a share of it
_RESOLUTION = 1e-15  # the least share by which a step is sure to change a state
_HOVERING = 1e3  # in bands: a state that comes from so near to zero crosses it by error, and leaps nothing
_OVERRUN = 10.0  # in bands: provided that it ends no farther beyond
_SAG = 8.0  # end slopes that are off by 4 e move a cubic by e halfway; twice that for safety


def with_band(switch: Switch, t: Any, x: Any, inputs: Any, sizes: Any, slack: Any, start: float) -> Switch:
    """The switch with the width of its threshold below and above zero, in units of its level.

    A kink may be overrun by the error of the states, so that it does not chatter where they rest on it. A sharp switch
    in time is on its threshold at the times that count as that instant, so that a reading at 3.3 sees a dose at
    1.1 + 2.2. After the root that holds only up to rounding, since the steps aim at the root itself. Where
    the clock reads next to zero, the rounding is that of the `inputs`: the controls and the parameters.
    """
    if switch.barrier or switch.on_state == switch.sharp:
        return switch
    if switch.sharp:
        slope = ca.jacobian(switch.level, t)
        least = ROUNDING * ca.fabs(ca.jacobian(switch.level, inputs)) @ ca.fabs(inputs)
        least = ca.if_else(least < _HUGE, least, 0)
        widths = column(ca.fmax(tie_width(slope, t, start, share), least) for share in (COMPUTED, 0))
        return replace(switch, band=ca.if_else(slope > 0, widths, widths[::-1]))
    errors = slack + _NOISE * (ca.fabs(x) + switch.depletion * sizes)
    return replace(switch, band=column([ca.fmin(ca.fabs(ca.jacobian(switch.level, x)) @ errors, _HUGE)] * 2))


def outcome(switch: Switch, level: Any, band: Any) -> Any:
    """The mode that is true at `level`. It is NaN where the level is."""
    if switch.whole:
        return (switch.table or ca.floor)(level + band[0] if switch.sharp else level)
    if not switch.sharp:
        return ca.sign(level) + (level == 0)
    return ca.sign(level) if switch.on_state else ca.sign(level) * ca.logic_or(level < -band[0], level > band[1])


def margins(switch: Switch) -> list[Any]:
    """One margin for a sign, and two for a floor."""
    level, mode, (below, above) = switch.level, switch.mode, elements(switch.band)
    if switch.depletion:  # its level is a number wherever the states are
        return [mode * level + below]
    if switch.whole:
        low, high = (edge if switch.table is None else switch.table.edges(edge) for edge in (mode, mode + 1))
        if switch.sharp:
            sides = [(level + below) - low, high - (level + below) - _TINY]
        else:
            sides = [level - low + below, high - level - _TINY + above]
    elif switch.sharp:
        beside = mode * level - ca.if_else(mode < 0, below, above) - _TINY
        sides = [ca.if_else(mode == 0, ca.fmin(level + below, above - level), beside)]
    else:
        sides = [mode * level + below]
    was, now = is_number(mode), is_number(level)
    return [ca.if_else(ca.logic_and(was, now), side, ca.if_else(was == now, 1, -_HUGE)) for side in sides]


def _overshoots(switch: Switch, x: Any) -> list[Any]:
    """How far below zero a step aims to take each margin: to the root in time, or by what the states can resolve.

    A state that starts on its threshold and leaves it gently would otherwise get steps too short to change it.
    """
    if not switch.on_state:
        below, above = elements(switch.band)
        return [0, below] if switch.whole else [(switch.mode < 0) * below + (switch.mode > 0) * above]
    found = _RESOLUTION * ca.fabs(ca.jacobian(switch.level, x)) @ ca.fabs(x)
    return [ca.if_else(found < _HUGE, found, 0)] * (1 + switch.whole)


def watch(
    switches: list[Switch], t: Any, x: Any, rate: Any, sizes: Any, start: float, drift: Any, settled: Any
) -> tuple[Any, Any]:
    """A seed `[h, margins, slopes]` from the start of a step, and `[share, passed, margins, slopes]` at its end.

    `passed` says that a mode is false at the end. Else a `share` below `CLEAR` says that one may have been false on
    the way. It estimates how far into the step the first such place lies.

    The levels are read at the state `settled`, and a step that leaves `drift` above 1 counts as ending at a root,
    wherever that is: see `manifold.py`. Without algebraic equations, those are `x` and empty.
    """
    owners, now, speeds, h = [], [], [], ca.SX.sym("h")
    for switch in switches:
        nearing = approach(switch, t, x, rate, sizes, start)
        speed = nearing.speed if nearing else ca.SX(0) if switch.depletion else along(switch.level, (t, 1), (x, rate))
        speed = ca.if_else(ca.fabs(speed) < _HUGE, speed, 0)
        now += [each if switch.depletion else ca.fmax(ca.fmin(each, _HUGE), -_HUGE) for each in margins(switch)]
        side = ca.if_else(switch.mode == 0, -ca.fabs(speed), ca.if_else(switch.mode < 0, -speed, speed))
        speeds += [speed, -speed] if switch.whole else [speed if switch.depletion else side]
        sag = _SAG * _interpolation_error(switch, t, x, rate, h)
        owners += [(switch, aim, sag, nearing) for aim in _overshoots(switch, x)]
    error = ca.SX.sym("drift", drift.numel())
    if drift.numel():
        now, speeds = [*now, 1 - ca.fmin(error, _HUGE)], [*speeds, ca.SX(0)]
    before = list(elements(ca.SX.sym("before", 2 * len(now))))
    seed, rows = column([h, *before]), zip(owners, before, now, before[len(now) :], speeds, strict=False)
    share, passed, ahead = ca.SX(CLEAR), ca.SX(0), ca.SX(0)
    for (switch, aim, sag, nearing), first, last, early, late in rows:
        if switch.depletion:
            hovers = ca.logic_and(first < _HOVERING * switch.band[0], -last < _OVERRUN * switch.band[0])
            own = ca.if_else(last < 0, ca.if_else(hovers, 1, first / (first - last)), CLEAR)
            if nearing:
                own = _halving(nearing, switch.band[0], first, h * early, last, own)
                passed = ca.logic_or(passed, own < CLEAR)
        else:
            ends = first + aim, h * early, last + aim, h * late
            curved = switch.on_state or ca.depends_on(ca.jacobian(switch.level, t), t)
            root = _crossing(*ends) if curved else ends[0] / (first - last)
            own = ca.if_else(last < 0, ca.if_else(last < -(1 + switch.on_state) * aim, root, 1), CLEAR)
            if curved:  # a margin that ends negative and falling may have crossed zero three times
                dip = _dip(ends[0], ends[1] - sag, ends[2], ends[3] + sag)
                own = ca.if_else(ca.logic_and(last < 0, late >= 0), own, ca.fmin(own, dip))
        share, passed = ca.fmin(share, own), ca.logic_or(passed, last < 0)
        ahead = ahead if switch.on_state else ca.logic_or(ahead, last < -late * FAR * h)
    if drift.numel():
        is_due = ca.logic_and(ca.logic_and(error > 1, h > 0), share == CLEAR)
        share, passed = ca.if_else(is_due, 1, share), ca.logic_or(passed, is_due)
    found = column([ca.fmax(share, 0) + (share == CLEAR) * ahead, passed, *now, *speeds])
    return seed, ca.substitute([found], [x, error], [settled, drift])[0] if drift.numel() else found


def _halving(nearing: Approach, band: Any, first: Any, early: Any, last: Any, otherwise: Any) -> Any:
    """The share of a step that halves the distance to a depletion, or 1 if the step does about that.

    Such a step counts as ending at a root, where nothing jumps. The tolerance for roots follows the time since the
    last one, and so shrinks with the steps.
    """
    distance, drop = first - band, ca.fmax(first - last, -early)
    is_near = ca.logic_and(distance - drop < nearing.near, distance > ca.if_else(early < 0, 0.1, _OVERRUN) * band)
    share = ca.if_else(drop > 0.6 * distance, 0.5 * distance / drop, 1)
    otherwise = ca.if_else(nearing.reached, 1, otherwise)
    return ca.if_else(ca.logic_and(is_near, drop > 0.4 * distance), share, otherwise)


def _crossing(first: Any, early: Any, last: Any, late: Any) -> Any:
    """The zero of the parabola through both margins that has the slope of the nearer end."""

    def zero(start: Any, slope: Any, end: Any) -> Any:
        bend = end - start - slope
        root = ca.sqrt(ca.fmax(slope * slope - 4 * bend * start, 0))
        return ca.fmin(ca.if_else(slope > 0, (slope + root) / (-2 * bend), 2 * start / (root - slope + _TINY)), 1)

    ahead = zero(first, early, last)
    return ca.if_else(ahead < 0.5, ahead, 1 - zero(-last, late, -first))


def _dip(first: Any, early: Any, last: Any, late: Any) -> Any:
    """The local minimum of the cubic through both margins and slopes, if that is negative or comes close to zero."""
    square, cube = 3 * (last - first) - 2 * early - late, early + late - 2 * (last - first)
    root = ca.sqrt(square * square - 3 * cube * early)  # NaN where the cubic is monotone
    trough = ca.if_else(square > 0, -early / (square + root), (root - square) / (3 * cube))
    low = first + trough * (early + trough * (square + trough * cube))
    close = ca.logic_or(low < 0, low < 0.1 * (ca.fmin(first, last) - low))
    return ca.if_else(ca.logic_and(ca.logic_and(trough > 0, trough < 1), close), trough, CLEAR)


def _interpolation_error(switch: Switch, t: Any, x: Any, rate: Any, h: Any) -> Any:
    """An estimate of how far the level strays from its cubic Hermite interpolant over the step that ends at `t`.

    Error control sees the states, and not a level that bends faster than they do, such as a quintic spline. The third
    and fourth differences of its slope bound the error up to degree five, and unlike its values they keep their digits
    at a double root. Where the level is piecewise, the states are taken back along their tangent. Else they are held.
    """
    moving, speeds = (column([t, x]), column([1, rate])) if switch.depth > 1 else (t, ca.SX(1))
    if switch.depletion or ca.is_quadratic(switch.level, moving):
        return ca.SX(0)
    back = ca.SX.sym("back")
    level = ca.substitute(switch.level, moving, moving - back * h * speeds)
    slope = ca.jacobian(level, back)
    a, b, c, d, e = (ca.substitute(slope, back, ca.SX(quarter / 4)) for quarter in range(5))
    error = ca.fabs(e - 2 * d + 2 * b - a) / 12 + ca.fabs(a - 4 * b + 6 * c - 4 * d + e) / 15
    return ca.if_else(error < _HUGE, error, 0)
