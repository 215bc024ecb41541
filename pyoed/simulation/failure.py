"""Saying why a trajectory failed."""

import numpy as np

from pyoed.arrays import Array
from pyoed.engines.protocol import Cause, Propagation
from pyoed.errors import SimulationError
from pyoed.messages import listed
from pyoed.problem.dose import is_periodic
from pyoed.problem.model import Model
from pyoed.problem.subject_model import SubjectModel
from pyoed.spec.batch import Batch
from pyoed.spec.timeline import Phase

_NARROW = (
    "Narrow the prior (a log-normal keeps a rate positive) or the controls' bounds, shorten the horizon, or check the "
    "equations."
)
_UNSOLVED = (
    "The algebraic equations for {} may have no solution there, or a singular Jacobian, which is an index above 1. "
    "If that is at the start, try other first guesses in states. "
)
_APERIODIC = (
    "The model reaches no periodic steady state",
    "A state keeps growing, as when more is given than can be eliminated, or it oscillates at a period of its own. "
    "Narrow the prior or the dose's bounds, or drop steady=True and give a run-in.",
)
_WORDS = {
    Cause.NONE: ("An output is not finite", _NARROW),
    Cause.BLOWS_UP: ("The model blows up", _NARROW),
    Cause.UNDEFINED: (
        "The model has no value",
        f"Look for a root or a logarithm of a negative number, a division by zero, "
        f"a negative duration, or a dose before the start. {_NARROW}",
    ),
    Cause.GAVE_UP: (
        "The integrator gave up",
        "Its steps became too short or too many; the model itself may be sound. Look for a singularity or a very fast "
        "oscillation, loosen rtol, narrow the prior, or shorten the horizon. With solver=, a stiff model needs "
        "'Rodas5P'.",
    ),
    Cause.CHATTER: (
        "A switch or an event chatters without end",
        "The state slides along a threshold, or events come ever faster. Smooth the switch with np.tanh, or give it "
        "two thresholds with an Event at each.",
    ),
    Cause.UNSTEADY: (
        "The model reaches no steady state",
        "It keeps growing or oscillating. Narrow the prior, or use a fixed time instead.",
    ),
}


def failure(model: Model, batch: Batch, controls: Array, found: Propagation) -> SimulationError:
    """The error for the lane that fails first."""
    line, broken = batch.timeline, ~np.isfinite(found.readings).all(axis=1)
    starts, first = np.flatnonzero(line.phases == Phase.START), line.readings[broken.argmax(axis=0)]
    own = starts[np.searchsorted(starts, first, side="right") - 1]  # where the experiment of each failure starts
    moments = np.where(broken.any(axis=0), np.fmin(line.grid[first], found.failed_at), np.nan)
    lane = int(np.flatnonzero(moments == np.nanmin(moments))[0])
    moment = moments[lane]
    cause = Cause(int(found.causes[lane])) if found.failed_at[lane] <= moment else Cause.NONE
    what, advice = _WORDS[cause]
    # The clock runs on while a periodic state is sought, so under equilibrate a failure there seems to come late.
    is_early = moment == -np.inf or found.failed_at[lane] > moment
    if is_early and is_periodic(model.doses) and found.causes[lane] in (Cause.UNSTEADY, Cause.GAVE_UP):
        (what, advice), moment = _APERIODIC, -np.inf
    if model.algebraic and cause in (Cause.BLOWS_UP, Cause.UNDEFINED, Cause.GAVE_UP):
        advice = _UNSOLVED.format(listed(model.algebraic)) + advice
    if batch.directions and cause in (Cause.NONE, Cause.BLOWS_UP, Cause.UNDEFINED):
        what += ", or has no derivative in its parameters,"
    digits = 4 + int(np.log10(max(abs(model.t0) / line.span, 1)))  # a distant origin takes up the leading ones
    when = f" at t = {moment:.{digits}g}" if np.isfinite(moment) and cause is not Cause.UNSTEADY else ""
    when = (
        f" before the start, under {'the steady doses' if is_periodic(model.doses) else 'equilibrate'},"
        if moment == -np.inf
        else when
    )
    offsets = model.offsets if isinstance(model, SubjectModel) else {}  # of covariates, which are the last parameters
    names = model.parameters[: len(model.parameters) - len(offsets)]
    values = ", ".join(f"{name}={value:.4g}" for name, value in zip(names, batch.parameters[lane], strict=False))
    point = own[lane] + max(int(np.searchsorted(line.grid[own[lane] : first[lane] + 1], moment, side="right")) - 1, 0)
    levels = dict(zip(model.controls, controls[line.control_index[point]], strict=False))
    levels |= (model.equilibrate or {}) if moment == -np.inf else {}
    levels |= {name: levels[name] + batch.parameters[lane][place] for name, place in offsets.items()}
    driven = ", ".join(f"{name}={level:.4g}" for name, level in levels.items())
    return SimulationError(
        f"{what}{when}{values and f' for the parameters {values}'}{driven and f', with {driven}'} "
        f"({broken.any(axis=0).sum()} of {broken.shape[1]} trajectories fail). {advice}"
    )
