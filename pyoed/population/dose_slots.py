"""A subject's model that takes its doses from controls, so that one compiled system serves every dosing history.

Each `Dose` of the written model is a route, and lends a recorded dose its bioavailability, lag and duration. A route
has slots, each of four controls. A slot is loaded at the time of a dose, and emptied once that dose is over.
"""

import heapq
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import casadi as ca
import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.problem.dose import Dose
from pyoed.problem.problem import Problem
from pyoed.problem.subject_model import SubjectModel
from pyoed.spec.symbols import evaluated
from pyoed.tracing.columns import constant_terms

ROUTE, TIME, AMOUNT, DURATION = range(4)
"""The columns of a table of doses. A duration of NaN is the route's own."""
_PARTS = ("time", "amount", "duration", "own duration")


class Route:
    """One of the model's doses, as a function `terms(u, p, amount)` that gives the lag, what enters, and the duration.

    A recorded amount takes the place of the control that sets the dose. An amount that involves no parameter and no
    such single control, as one by body weight, is replaced as a whole.
    """

    def __init__(self, problem: Problem, number: int) -> None:
        equations, self.state = problem.equations, problem.model.doses[number].state
        t, x, u, p = equations.doses.sx_in()
        given, recorded = equations.doses(t, x, u, p)[int(np.argmax(equations.dose_index == number)), :], ca.SX.sym("a")
        time, amount, duration = ca.horzsplit(given)
        acting = [equations.dependence(each, "u").any(axis=0) for each in (equations.rate, equations.output)]
        is_trait = acting[0] | acting[1] | np.isin(problem.model.controls, problem.covariates)
        used = [j for j in range(u.numel()) if ca.depends_on(amount, u[j])]
        self.is_replaced = len(used) != 1 or bool(is_trait[used[0]])
        if not self.is_replaced:
            amount, duration = ca.substitute([amount, duration], [u[used[0]]], [recorded])
            amount -= ca.substitute(amount, recorded, ca.SX(0))
        elif ca.depends_on(amount, p):
            raise InputError(
                f"The table gives the doses, but the amount of the model's dose into {self.state!r} does not show what "
                "part of it is the bioavailability. For the fit, write it in a single control that does nothing else, "
                "as in lambda u, p: p.F * u.dose."
            )
        self.is_replaced &= bool(used)
        lag = constant_terms([time])[1][0] if ca.depends_on(time, p) else ca.SX(0)
        if any(ca.depends_on(lag, u[int(j)]) for j in np.flatnonzero(~is_trait)):
            raise InputError(
                f"The table gives the doses, but the time of the model's dose into {self.state!r} mixes a control with "
                "a parameter. For the fit, write only its lag there, as in lambda u, p: p.lag."
            )
        amount = amount if ca.depends_on(amount, recorded) else recorded
        self.lasts = not duration.is_zero()
        self.terms = ca.Function("f", [u, p, recorded], [ca.densify(ca.vertcat(lag, amount, duration))])

    def reach(self, controls: Array, values: Array, amounts: Array) -> float:
        """The longest lag and duration together, over rows of the three arguments."""
        found = evaluated(self.terms, controls, values[:, : self.terms.nnz_in(1)], amounts[:, None])
        return float(np.nanmax(found[:, 0] + found[:, 2], initial=0))


def allotted(doses: Array, reach: float) -> tuple[Array, Array]:
    """For one route's doses in order of time: the slot of each, and when it is emptied; inf if that is not needed.

    That is the time of a later dose, so that the integration stops no more often.
    """
    times, ends = doses[:, TIME], doses[:, TIME] + np.nan_to_num(doses[:, DURATION]) + reach
    emptied = np.append(times, np.inf)[np.searchsorted(times, ends + 1e-9 * np.abs(ends).max(initial=0), "right")]
    slots, busy = np.zeros(len(times), dtype=int), list[tuple[float, int]]()
    for row, time in enumerate(times):
        slots[row] = heapq.heappop(busy)[1] if busy and busy[0][0] < time else len(busy)
        heapq.heappush(busy, (emptied[row], slots[row]))
    return slots, emptied


def loaded(doses: Array, slots: Array, emptied: Array, count: int, times: Array, never: float) -> Array:
    """The controls [times, 4 count] of a route's `count` slots. An empty one waits for the time `never`."""
    found = np.zeros((len(times), count, len(_PARTS)))
    found[..., 0] = never
    contents = np.column_stack([np.nan_to_num(doses[:, TIME:]), np.isnan(doses[:, DURATION])])
    spans = np.searchsorted(times, np.column_stack([doses[:, TIME], emptied]))
    for slot, (first, end), content in zip(slots, spans, contents, strict=True):
        found[first:end, slot] = content
    return found.reshape(len(times), -1)


def with_slots(
    model: SubjectModel, equations: Any, routes: Mapping[int, Route], counts: Mapping[int, int], infused: set[int]
) -> tuple[SubjectModel, Any]:
    """The subject's model and its equations, from the written model's, with `counts` slots in place of its doses.

    Only the routes in `infused` read a duration.
    """
    owners = [number for number in routes for _ in range(counts[number])]
    t, x, u, p = equations.rate.sx_in()
    slots, rows = ca.SX.sym("slot", len(_PARTS), len(owners)), []
    for place, number in enumerate(owners):
        time, amount, duration, is_own = ca.vertsplit(slots[:, place])
        lag, amount, own = ca.vertsplit(routes[number].terms(u, p, amount))
        rows.append(ca.horzcat(time + lag, amount, duration + is_own * own if number in infused else 0))
    functions = {each.name: getattr(equations, each.name) for each in fields(equations)}
    values = {name: each(t, x, u, p) for name, each in functions.items() if isinstance(each, ca.Function)}
    values |= {"doses": ca.vertcat(*rows), "intervals": ca.SX(len(owners), 1)}
    wider = [t, x, ca.vertcat(u, ca.vec(slots)), p]
    made = {name: ca.Function("f", wider, [ca.densify(each)]) for name, each in values.items()}
    names = [[f"{part} in slot {place}" for part in _PARTS] for place in range(len(owners))]
    doses = [
        Dose(routes[number].state, own[0], own[1], own[2] if number in infused else 0)
        for number, own in zip(owners, names, strict=True)
    ]
    model = altered(model, controls=[*model.controls, *(name for own in names for name in own)], doses=doses)
    return model, model.lowered(replace(equations, **made, dose_index=np.arange(len(owners))))


def altered(statement: Any, **changes: Any) -> Any:
    """A copy with other attributes, which is neither checked nor traced again."""
    other = object.__new__(type(statement))
    other.__dict__.update(vars(statement), **changes)
    return other
