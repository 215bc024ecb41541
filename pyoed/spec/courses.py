"""Controls that ramp, or whose switches move, as expressions of the time and of further inputs.

An engine holds each input constant between two points of the timeline. So such a control gets inputs for the edges and
the values of its pieces, which are entries of the flat controls. A movable switch is then a comparison of the time with
an input: the lowering makes it a root, and the adjoint gives the derivative in its time.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from pyoed.problem.setting import Setting
from pyoed.spec.symbols import as_function, column, elements


def courses(setting: Setting, t: Any, controls: Any, running: Any = None) -> tuple[list[Any], Any]:
    """The further inputs, and the controls at the time `t`. Unless `running`, they are the plain `controls`."""
    inputs, values = [], list(elements(controls))
    for name, course in setting.courses.items():
        place, count = setting.model.controls.index(name), course.pieces
        edges, starts, ends = (list(elements(ca.SX.sym(name, size))) for size in (count + 1, count, count))
        inputs += [*edges, *starts, *ends] if course.is_linear else [*edges[1:-1], *starts]
        passed = [t >= edge for edge in edges[1:-1]]
        value = _in_force(passed, starts)
        if course.is_linear:
            first, last, end = (_in_force(passed, each) for each in (edges[:-1], edges[1:], ends))
            value += (t - first) * ((end - value) / (last - first + (last == first)))
        values[place] = value if running is None else ca.if_else(running, value, values[place])
    return inputs, column(values)


def _in_force(passed: Sequence[Any], values: Sequence[Any]) -> Any:
    found = values[0]
    for is_past, value in zip(passed, values[1:], strict=True):
        found = ca.if_else(is_past, value, found)
    return found


def with_courses(function: Any, setting: Setting) -> Any:
    """A function of `(t, x, u, ...)` in the model's controls, as one whose `u` goes on with the further inputs."""
    if not setting.courses:
        return function
    t, x, u, *rest = function.sx_in()
    inputs, values = courses(setting, t, u)
    return as_function([t, x, column([u, *inputs]), *rest], function(t, x, values, *rest))
