"""What the periodic steady state of a model's `steady` doses covers, and when it has no meaning."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from pyoed.arrays import Indices, Mask
from pyoed.errors import InputError
from pyoed.messages import listed
from pyoed.problem.equations import Equations
from pyoed.problem.model import Model
from pyoed.tracing.columns import constant_factors

_MOST_DOSES = 1_000  # of all steady regimens, within the common multiple of their intervals
_RUN_IN = "Or drop steady=True, and give a run-in: an earlier t0 and a larger count."


def steady_rows(model: Model, equations: Equations) -> Indices:
    """Among the single doses, the first of each steady regimen."""
    own = (
        np.flatnonzero(equations.dose_index == j)[:: dose.count] for j, dose in enumerate(model.doses) if dose.steady
    )
    return np.concatenate([np.empty(0, dtype=int), *own])


def reaches(equations: Equations) -> Mask:
    """[states, states]: whether the state of a column acts on the rate of that of a row, directly or not."""
    direct = equations.dependence(equations.rate, "x")
    return direct @ np.isfinite(csgraph.shortest_path(direct, unweighted=True))


def settling_states(equations: Equations) -> Mask:
    """The states that act on their own rate, or on that of one that does. The others only accumulate, as an AUC."""
    acts = reaches(equations)
    return np.any(acts[np.diag(acts)], axis=0)


def common_period(intervals: list[Any]) -> tuple[Any, list[int]]:
    """The least common multiple of the expressions `intervals`, and how many of each it holds."""
    factors, rests = constant_factors(intervals)
    if not (factors > 0).all():
        raise InputError(f"The interval of a steady dose must be positive, got {factors.min():g}.")
    ratios = [Fraction(factor / factors.max()).limit_denominator(_MOST_DOSES) for factor in factors]
    is_rational = np.allclose(np.array(ratios, dtype=float), factors / factors.max(), rtol=1e-9, atol=0)
    if not is_rational or len({rest.element_hash() for rest in rests}) > 1:
        raise InputError(
            "The intervals of the steady doses have no common multiple, so their steady state is not periodic. Make "
            f"them simple multiples of one number or expression, such as 8 and 12. {_RUN_IN}"
        )
    multiple = math.lcm(*(ratio.numerator for ratio in ratios))
    counts = [int(multiple / ratio) for ratio in ratios]
    if sum(counts) > _MOST_DOSES:
        raise InputError(
            f"{sum(counts):,} steady doses in a period are past the limit of {_MOST_DOSES:,}. Give their intervals a "
            f"smaller common multiple. {_RUN_IN}"
        )
    return multiple * factors.max() * rests[0], counts


def check_periodic(model: Model, equations: Equations, stepped: Mask) -> None:
    """Refuse steady doses under which the model is not periodic. `stepped` are the controls with several intervals."""
    rows, settling, names = steady_rows(model, equations), settling_states(equations), np.array(list(model.states))
    intervals = equations.intervals(*equations.intervals.sx_in())
    common_period([intervals[int(index)] for index in equations.dose_index[rows]])
    if len(timed := names[settling & equations.dependence(equations.rate, "t")[:, 0]]):
        raise InputError(
            f"A steady dose needs a model that depends on time only through its doses, but the rate of "
            f"{listed(timed.tolist())} reads t. State that input as a Dose or a control. {_RUN_IN}"
        )
    for number, event in enumerate(model.events, 1):
        if changed := [name for name in names[settling].tolist() if name in event.then]:
            raise InputError(
                f"With a steady dose, events may change only states that accumulate, but event {number} changes "
                f"{listed(changed)}. State it as a Dose or a switch. {_RUN_IN}"
            )
    uses, controls = equations.dose_dependence("u")[:, rows], np.array(model.controls, dtype=str)
    spaces = equations.dependence(equations.intervals, "u")[equations.dose_index[rows]]
    lasting = [bool(model.doses[index].duration) for index in equations.dose_index[rows]]
    for name in controls[stepped & (spaces.any(axis=0) | uses[:, lasting].any(axis=(0, 1)))].tolist():
        raise InputError(
            f"Control {name!r} has several intervals, but it sets a steady infusion or the interval of a steady dose. "
            "Give it one interval, and state later changes as other doses."
        )
    for name in controls[uses.any(axis=(0, 1)) | spaces.any(axis=0)].tolist():
        if name in (model.equilibrate or {}):
            raise InputError(
                f"Control {name!r} sets a steady dose, which is also given before the start, so equilibrate cannot "
                "give it another value there. Drop it from equilibrate: the model first settles without doses anyway."
            )
