"""Whether a call is long enough to pay for Julia's start, which takes a few seconds.

That is judged from the arguments alone, never from a clock or from what ran before: the engines round differently, and
one seed must give one design.
"""

from dataclasses import dataclass
from numbers import Real

from pyoed.engines.selection import get_engine
from pyoed.problem.criteria import EIG, Inst, Tilt
from pyoed.problem.problem import Problem

_LONG = 30.0  # seconds
_TRAJECTORY = 1e-6  # seconds, times the squared number of states, as in the networks of benchmarks/trajectories.py
_STAGE = 1e-4  # seconds that one start takes for a node and a candidate time, as benchmarks/scaling.py finds
_USUAL_STARTS = 6
_GAIN_STARTS = 20  # the default search on the true gain takes about as long as so many starts on a surrogate


@dataclass(frozen=True)
class Work:
    """The order of magnitude of a call's trajectories: so many in any case, and so many for each parameter."""

    plain: float = 0
    per_parameter: float = 0

    def times(self, count: object, usual: float = 1) -> "Work":
        """The work of `count` repeats, or of the `usual` number if that is no number."""
        factor = _number(count, usual)
        return Work(factor * self.plain, factor * self.per_parameter)

    def seconds(self, problem: Problem) -> float:
        return _TRAJECTORY * sum(
            (self.plain + self.per_parameter * len(each.model.parameters))
            * len(each.model.states) ** 2
            * len(each.experiment_set.experiments)
            for each in problem.members.values()
        )


GAIN = Work(plain=1e5)
POSTERIOR = Work(per_parameter=1e5)
LOCAL_FIT = Work(per_parameter=100)
GAIN_START = Work(plain=5e4)
LOCAL_START = Work(per_parameter=2e3)


def _number(given: object, usual: float) -> float:
    return float(given) if isinstance(given, Real) else usual


def is_long(problem: Problem, criterion: object, starts: object, time_limit: object, searches: int = 1) -> bool:
    """Whether so many `searches` should take `_LONG` seconds or more."""
    count = searches * _number(starts, _GAIN_STARTS if isinstance(criterion, EIG) else _USUAL_STARTS)
    seconds = (GAIN_START if isinstance(criterion, EIG) else LOCAL_START).times(count).seconds(problem)
    if isinstance(criterion, EIG | Inst | Tilt):
        seconds = max(seconds, _STAGE * count * len(problem.candidates) * len(problem.prior_nodes.masses))
    return min(seconds, _number(time_limit, seconds)) >= _LONG


def engine_for(
    engine: str, problem: Problem, criterion: object, starts: object, limit: object, searches: int = 1
) -> str:
    """Start the engine for one search or several, and give its name."""
    return engine_of(engine, problem, engine == "auto" and is_long(problem, criterion, starts, limit, searches))


def engine_for_work(engine: str, problem: Problem, work: Work, limit: object) -> str:
    """Start the engine for a call that is no search, and give its name."""
    return engine_of(engine, problem, min(work.seconds(problem), _number(limit, _LONG)) >= _LONG)


def engine_of(engine: str, problem: Problem, long: bool = False) -> str:
    """Start the engine that serves all the problem's models, and give its name. A `solver` makes that Julia."""
    solvers = [get_engine(engine, solver=each.solver) for each in problem.members.values() if each.solver]
    return "julia" if solvers else get_engine(engine, long).name


def engine_for_command(engine: str, limit: float | None = None) -> str:
    """A command's `--engine`. It runs many calls, which count as long together unless the time `limit` is short."""
    is_julia = engine == "auto" and _number(limit, _LONG) >= _LONG and get_engine(engine, True).name == "julia"
    return "julia" if is_julia else engine
