"""`trajectories`: a look at a model, before any design."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyoed import checks
from pyoed.arrays import Array
from pyoed.engines.selection import get_engine
from pyoed.errors import InputError, InputTypeError, PyOEDWarning
from pyoed.problem.control import Control, following
from pyoed.problem.design import Design
from pyoed.problem.model import Model
from pyoed.problem.sensor import Output
from pyoed.problem.setting import Setting, last_time
from pyoed.problem.solvers import as_solver
from pyoed.problem.time_tolerance import is_at
from pyoed.simulation.failure import failure
from pyoed.size_limits import check_size
from pyoed.spec.batch import Batch


def trajectories(
    model: Model,
    parameters: Mapping[str, float] | pd.DataFrame | None,
    times: ArrayLike,
    controls: Any = None,
    *,
    outputs: str | Sequence[str] | Mapping[str, Output] | None = None,
    rtol: float = 1e-6,
    engine: str = "auto",
    solver: str | None = None,
) -> pd.DataFrame:
    """Simulate a model. The table has the columns `run` and `time`, and one for each output.

    Args:
        parameters: a dict, or a DataFrame with a row for each run, whose index becomes `run`.
        times: in any order, from the model's `t0` on. `inf` is the steady state.
        controls: a dict of constants, or a design or a result. Several values of one control hold on equal
            intervals up to the last finite time. A result keeps the intervals of the problem that it was found for.
        outputs: names, or a dict of names and functions `(t, x, u, p)`. By default the states.
        solver: a method of DifferentialEquations.jl, as for a `Problem`.

    A run that fails is an error if it is the only one. Among others, it holds NaN from there on, with a warning.
    """
    from pyoed.simulation.systems import TYPICAL, Systems  # CasADi and numba load with the first simulation

    if not isinstance(model, Model):
        raise InputTypeError(f"Expected a pyoed.Model as the first argument, got {type(model).__name__}.")
    moments, shown, rtol = checks.as_times("times", times), _outputs(model, outputs), checks.as_tolerance(rtol)
    runs, points = parameter_rows(model, parameters)
    if len(moments) == 0:
        raise InputError("times is empty. Give the times at which to look at the model.")
    check_size("stored readings", len(points) * len(moments) * len(shown), "Use fewer runs, times or outputs.")
    inputs, values, horizon = _controls(model, controls, last_time(model.t0, moments), bool(np.isinf(moments).any()))
    named = [(f"the output {name!r}", output) for name, output in shown.items()]
    setting = Setting(model, inputs, horizon, named, {})
    setting.check_started("One of the times", moments)
    flat, running, (distinct, place) = (
        setting.control_vector(values),
        get_engine(engine, solver=as_solver(solver)),
        np.unique(moments, False, True),
    )
    systems = Systems(setting, running, points[:: -(-len(points) // TYPICAL)].copy(), [flat], distinct)
    batch = Batch(systems.plain, systems.calendar.timeline(distinct), points, rtol)
    found = running.propagate(batch, flat)
    if (failed := found.causes > 0).any():
        readings = np.where(np.isnan(found.readings) & failed, np.nan, 0.0)
        error = failure(model, batch, flat, found._replace(readings=readings))
        if failed.all():
            raise error
        warnings.warn(f"{error} Those runs hold NaN from there on.", PyOEDWarning, stacklevel=2)
    table = pd.DataFrame(found.readings[place].transpose(2, 0, 1).reshape(-1, len(shown)), columns=list(shown))
    table.insert(0, "time", np.tile(moments, len(points)))
    table.insert(0, "run", runs.repeat(len(moments)))
    return table


def _outputs(model: Model, outputs: Any) -> dict[str, Output]:
    if isinstance(outputs, Mapping):
        shown = checks.as_mapping("outputs", outputs, '{"total": lambda t, x, u, p: x.a + x.b}')
    elif callable(outputs):
        shown = {"output": outputs}
    else:
        shown = {
            name: name for name in checks.as_names("outputs", model.default_outputs if outputs is None else outputs)
        }
    if not shown:
        raise InputError("outputs is empty. Name at least one, or leave it out to get the states.")
    for name in (name for name in ("run", "time") if name in shown):
        raise InputError(
            f"The table has a column {name!r} of its own. Rename the output: outputs={{'my {name}': ...}}."
        )
    return shown


def parameter_rows(model: Model, parameters: Any) -> tuple[pd.Index, Array]:
    """The label of each run, and the parameters [runs, parameters]."""
    if not isinstance(parameters, pd.DataFrame):
        given = checks.as_mapping("parameters", {} if parameters is None else parameters, '{"k": 0.5}')
        checks.match_names("parameters", "parameter", given, model.parameters)
        return pd.RangeIndex(1), np.array(
            [[checks.as_number(f"parameters[{n!r}]", given[n]) for n in model.parameters]]
        )
    checks.match_names(
        "the columns of parameters", "parameter", checks.as_names("The columns", parameters), model.parameters
    )
    if len(parameters) == 0:
        raise InputError("parameters has no rows. Give one for each run.")
    check_size("prior samples", len(parameters), "Use fewer runs.")
    points = np.ascontiguousarray(checks.as_array("parameters", parameters[model.parameters]))
    return parameters.index.to_flat_index(), points


def _controls(
    model: Model, controls: Any, last: float, is_endless: bool
) -> tuple[dict[str, Control], dict[str, Array], float]:
    """A `Control` and the values for each of the model's, and the horizon."""
    design = getattr(controls, "design", controls)
    if isinstance(design, Design) and design.is_joined:
        raise InputError("The design has several experiments. Pass one of design.experiments as the controls.")
    given = design.controls if isinstance(design, Design) else {} if controls is None else controls
    given = checks.as_mapping("controls", given, '{"feed": 0.5}')
    checks.match_names("controls", "control", given, model.controls)
    values = {name: checks.as_vector(f"The values of control {name!r}", given[name]) for name in model.controls}
    known, ramps, inputs = getattr(design, "switches", {}), getattr(design, "ramps", {}), {}
    if is_endless:  # the steady state is that after the design's last change
        last = np.concatenate([[last], *known.values(), *ramps.values()]).max()
    for name, levels in values.items():
        if len(levels) == 0:
            raise InputError(f"Control {name!r} has no value. Give one, or one for each interval.")
        if name in ramps:
            continue
        switches = known.get(name)
        if switches is None and len(levels) > 1 and design is not controls:
            warnings.warn(
                f"The result does not say when {name!r} changes, so its values are spread evenly up to t = {last:g}. "
                "If its problem has other intervals, use simulate(problem, result, times=...).",
                PyOEDWarning,
                stacklevel=3,
            )
        if switches is not None:
            switches = switches[switches <= last]
            values[name] = levels = levels[: len(switches) + 1]
        inputs[name] = Control(levels.min(), levels.max(), len(levels), switches=switches)
    at_end = any(each.switches is not None and last in each.switches for each in inputs.values())
    horizon = np.nextafter(last, np.inf) if at_end else last if last > model.t0 else model.t0 + 1
    for name, times in ramps.items():
        if not is_at(times[0], model.t0, model.t0):
            raise InputError(f"The ramps of {name!r} must begin at the start, t = {model.t0:g}, not at {times[0]:g}.")
        inputs[name] = following(values.pop(name), times, horizon)
    return inputs, values, horizon
