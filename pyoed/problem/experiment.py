"""One of several experiments that are designed together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyoed import checks
from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.control import Control
from pyoed.problem.covariate import with_covariates
from pyoed.problem.model import Model
from pyoed.problem.repeats import Settled, as_repeats
from pyoed.problem.sensor import Sensor
from pyoed.problem.statement import Statement
from pyoed.problem.time_tolerance import is_before
from pyoed.size_limits import check_size


class Experiment(Statement):
    """What sets one experiment apart. Whatever it leaves out is the problem's.

    Args:
        controls: a `Control` for some or all of the model's controls. A number fixes one, and so does a list with a
            value for each interval. A SciPy distribution makes it a covariate, which varies between the subjects.
        sensors: the names of some of the problem's sensors, or `Sensor`s of its own by name.
        times: its candidate times.
        budget: the most that the readings of one run may cost. They are paid from the problem's budget too.
        repeats: how often it is run alike, as for the subjects of a dose group. Its design lists a reading once,
            and the problem's budget pays for it in every run. From a `range`, the search chooses the number.
        horizon: its end; by default the problem's or, where that is not given, its own last finite time.
        cost: what each run, or subject, takes from the problem's budget beside its readings.
    """

    def __init__(
        self,
        controls: Mapping[str, Any] | None = None,
        sensors: Mapping[str, Sensor] | Sequence[str] | None = None,
        times: ArrayLike | None = None,
        budget: float | None = None,
        repeats: int | range = 1,
        *,
        horizon: float | None = None,
        cost: float = 0,
    ) -> None:
        self.controls = with_covariates(
            None if controls is None else checks.as_mapping("An experiment's controls", controls, '{"dose": 10}')
        )
        if isinstance(sensors, Mapping):
            sensors = checks.as_named("sensors", sensors, Sensor)
        elif sensors is not None:
            sensors = checks.as_names("An experiment's sensors, unless they are a dict of Sensors,", sensors)
        self.sensors: Any = sensors
        self.times = None if times is None else checks.as_times("An experiment's times", times, limit="candidate times")
        self.budget = None if budget is None else checks.as_number("An experiment's budget", budget, least=0)
        self.repeats = as_repeats(repeats)
        self.horizon = None if horizon is None else checks.as_number("An experiment's horizon", horizon)
        self.cost = checks.as_number("An experiment's cost", cost, least=0)


class ResolvedExperiment(NamedTuple):
    """An experiment with all that it inherits. The only one of a plain problem has no name."""

    name: str
    controls: dict[str, Control]
    sensors: dict[str, Sensor]
    times: Array
    budget: float = float("inf")  # of one run
    repeats: int = 1  # while the number is open, the least positive one
    horizon: float | None = None
    cost: float = 0.0  # of one run, beside its readings
    choices: range | None = None  # of the repeats
    is_settled: bool = False  # whether a design has given the repeats

    @property
    def is_open(self) -> bool:
        """Whether its number of repeats is still to be chosen."""
        return self.choices is not None and not self.is_settled

    def run(self, repeats: int | range) -> "ResolvedExperiment":
        """A copy with these repeats."""
        if isinstance(repeats, range):
            return self._replace(repeats=repeats[0] or repeats[1], choices=repeats, is_settled=False)
        choices = repeats.choices if isinstance(repeats, Settled) else None
        return self._replace(repeats=int(repeats), choices=choices, is_settled=isinstance(repeats, Settled))


def as_experiments(experiments: Any) -> dict[str, Experiment]:
    """The experiments by name, from a dict, a list or a count. The last two are numbered from 1."""
    if checks.is_number(experiments):
        check_size("experiments", count := checks.as_count("experiments", experiments))
        experiments = [Experiment()] * count
    if not isinstance(experiments, Mapping | list | tuple):
        raise InputTypeError(f"experiments must be a number, or a dict of pyoed.Experiment; got {experiments!r}.")
    check_size("experiments", len(experiments))
    if not experiments:
        raise InputError("experiments is empty. Give at least one, or leave it out.")
    return checks.as_named("experiments", checks.numbered(experiments), Experiment)


class KeptHorizon(float):
    """The horizon of a problem before some of its experiments were dropped.

    Predictions and late experiments still reach to it, and so mean the same. `given` is the problem's own argument.
    """

    given: float | None = None


def resolve_experiment(
    name: str, experiment: Experiment, common: ResolvedExperiment, model: Model
) -> ResolvedExperiment:
    """The experiment, with whatever it leaves out taken from `common`, the problem's own settings."""
    own = {key: _as_control(key, given, common.controls.get(key)) for key, given in (experiment.controls or {}).items()}
    checks.match_names("controls", "control", common.controls | own, model.controls)
    order = [*common.controls, *(key for key in model.controls if key not in common.controls)]
    sensors = common.sensors if experiment.sensors is None else experiment.sensors
    if isinstance(sensors, list):
        for key in (key for key in sensors if key not in common.sensors):
            raise InputError(unknown("sensor", key, common.sensors))
        sensors = {key: common.sensors[key] for key in sensors}
    if not sensors:
        raise InputError('There is no sensor. Give at least one: sensors={"y": pyoed.Sensor("x", sigma=0.1)}.')
    checks.as_names("The sensors' outputs", [label for key, sensor in sensors.items() for label in sensor.labels(key)])
    return ResolvedExperiment(
        name,
        {key: own.get(key) or common.controls[key] for key in order},
        sensors,
        common.times if experiment.times is None else as_candidate_times(experiment.times, model.t0),
        np.inf if experiment.budget is None else experiment.budget,
        horizon=common.horizon if experiment.horizon is None else experiment.horizon,
        cost=experiment.cost,
    ).run(experiment.repeats)


def as_candidate_times(times: Any, start: float) -> Array:
    grid = checks.as_times("times", times, limit="candidate times")
    if len(grid) == 0:
        raise InputError("times is empty. Give the candidate times for readings.")
    if is_before(grid.min(), start, start):
        raise InputError(
            f"The experiment starts at t = {start:.12g}, but times holds {grid.min():.12g}. "
            "Shift the clock, or give the Model an earlier t0."
        )
    if (grid[1:] <= grid[:-1]).any():
        raise InputError("times must increase, without repeats. np.unique(times) sorts them and drops repeats.")
    grid.flags.writeable = False
    return grid


def _as_control(name: str, given: Any, inherited: Control | None) -> Control:
    """`given` as a `Control`. Numbers fix it, in the `inherited` shape, and on its intervals if they fit."""
    if isinstance(given, Control):
        return given
    values = checks.as_vector(f"The control {name!r}, unless it is a pyoed.Control,", given, limit="control values")
    if len(values) == 0:
        raise InputError(f"Control {name!r} has no value. Give one, or one for each interval.")
    if inherited is None or len(values) == 1:
        return Control.fixed(values)
    switches = inherited.switches if inherited.size == len(values) else None
    return Control.fixed(values, switches=switches, shape=inherited.shape)


@contextmanager
def within(name: str) -> Iterator[None]:
    """Prefix the input errors raised inside with the experiment's name."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        if not name:
            raise
        raise type(error)(f"In experiment {name!r}: {error}") from None
