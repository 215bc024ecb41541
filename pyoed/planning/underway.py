"""The controls of a run that has begun: which of their values are over, and what their limits leave for the rest."""

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import SLACK
from pyoed.errors import InputError
from pyoed.problem.control import Control, Underway
from pyoed.problem.dose import is_periodic
from pyoed.problem.setting import Setting
from pyoed.problem.time_tolerance import STATED, is_before, time_tolerance


def controls_from(setting: Setting, flat: Array, now: float, is_read_now: bool) -> dict[str, Control]:
    """The controls of one experiment, with all that its `flat` vector set before `now` held.

    An interval under way keeps its value, and a ramp under way runs to its end. What is set at the very time `now` is
    open, unless a reading of that instant may have seen it. A control that only states doses is set when they begin.
    """
    equations, start = setting.equations, setting.model.t0
    acts_at_once = equations.dependence(equations.output, "u").any(axis=0)
    acts_at_once |= equations.dose_dependence("u").any(axis=(0, 1))
    found = {}
    for name in setting.controls:
        is_seen = is_read_now and (acts_at_once[setting.model.controls.index(name)] or now == start)
        moment = now + is_seen * 4 * (time_tolerance(now, start, STATED) + STATED * setting.span)
        found[name] = _control_from(setting, name, flat, moment)
    return found


def _control_from(setting: Setting, name: str, flat: Array, now: float) -> Control:
    control, rules = setting.controls[name], setting.control_rules
    values, edges = flat[rules.slices[name]], rules.edges_under(name, flat)
    begun = int(is_before(edges[:-1], now, edges[0]).sum())
    if begun and _awaits_its_doses(setting, name, flat, edges[begun - 1], now):
        begun -= 1
        if any(name in dose.moments for dose in setting.model.doses) and control.low < min(now, control.high):
            if control.levels is not None:
                return control.replace(low=None, levels=control.levels[control.levels >= min(now, values[0])])
            return control.replace(low=min(now, control.high))
    if not begun:
        return control
    held = begun + control.is_ramp
    edge_bounds = np.array([edges, edges])
    if control.movable and held < len(edges) - 1:
        gap, latest = rules.gaps[name], rules.high[rules.timing[name]][held:-1]
        earliest = max(now, edges[held - 1] + gap) + gap * np.arange(len(latest))
        if earliest[0] <= latest[0] + SLACK * setting.span:
            edge_bounds[:, held:-1] = np.minimum(earliest, latest), latest
        else:
            raise InputError(
                f"The {len(latest)} switch(es) that control {name!r} has left do not fit between t = {now:g} and the "
                f"horizon, {gap:g} apart. Lower its min_duration."
            )
    limits = np.array(control.bounds())
    limits[:, :held] = values[:held]
    widths = np.full(len(edges) - 1, rules.gaps[name]) if control.movable else np.diff(edges)
    lowest, centre = _paths(name, control, limits, held, widths)
    if control.levels is not None:
        limits[0] = lowest
    if control.max_total is not None and held < len(values):
        shares = rules.shares[name]
        if (room := float(control.max_total - shares @ lowest)) < -SLACK * (
            np.abs(shares) @ np.abs(limits).max(axis=0)
        ):
            raise InputError(
                f"After what was set before t = {now:g}, control {name!r} totals at least {shares @ lowest:g}, over "
                f"max_total={control.max_total:g}. Raise max_total."
            )
        if (more := shares @ (centre - lowest)) > max(room, 0) / 2:
            centre = lowest + (centre - lowest) * max(room, 0) / (2 * more)
    return Underway(control, held, min(held, len(edges) - 1), limits, edge_bounds, centre)


def _awaits_its_doses(setting: Setting, name: str, flat: Array, since: float, now: float) -> bool:
    """Whether a control acts through doses alone, none of which can have begun between `since` and `now`."""
    equations, model = setting.equations, setting.model
    place, by_dose = model.controls.index(name), equations.dose_dependence("u")
    others = ("rate", "initial", "output", "conditions", "effects", "limited", "intervals")
    functions = [getattr(equations, each) for each in others if getattr(equations, each) is not None]
    if is_periodic(model.doses) or any(equations.dependence(each, "u")[:, place].any() for each in functions):
        return False
    own = by_dose[:, :, place].any(axis=0)
    timed = (model.doses[index] for index in equations.dose_index[by_dose[0, :, place]])
    is_formula = any(callable(moment) for dose in timed for moment in dose.moments)
    if is_formula or not own.any() or equations.dose_dependence("p")[0, own].any():
        return False
    firsts = [flat[setting.control_rules.slices[each].start] for each in model.controls]
    times = np.array(equations.doses(0, 0, firsts, 0))[own, 0]
    return not (is_before(times, now, model.t0) & ~is_before(times, since, model.t0)).any()


def _paths(name: str, control: Control, limits: Array, held: int, widths: Array) -> tuple[Array, Array]:
    """From the `held` values on: the fastest way down, and a way to the middle at half the pace that is allowed."""
    (low, high), lowest, centre = limits, limits[0].copy(), limits.mean(axis=0)
    for k in range(held, len(low)):
        step = min(control.max_step or np.inf, control.max_rate * widths[k - 1] if control.max_rate else np.inf)
        lowest[k] = max(low[k], lowest[k - 1] - step)
        if control.levels is not None:
            reachable = control.levels[control.levels >= lowest[k - 1] - step * (1 + SLACK)]
            lowest[k] = reachable.min(initial=np.inf)
        if k == held and max(lowest[k] - high[k], lowest[k] - lowest[k - 1] - step) > SLACK * step:
            raise InputError(
                f"Control {name!r} stands at {lowest[k - 1]:g}, from where no step that it may take leads back within "
                "its bounds. Widen them, or raise its max_step or max_rate."
            )
        toward = np.clip(centre[k], centre[k - 1] - step / 2, centre[k - 1] + step / 2)
        centre[k] = np.clip(toward, min(lowest[k], high[k]), high[k])
    return lowest, centre
