"""The values of a problem's targets, and their derivatives in the parameters.

A target is a formula in its leaves: parameters, functions of them, and functionals of a trajectory.
"""

import weakref
from collections.abc import Hashable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.problem.problem import Problem
from pyoed.problem.regime import Regime
from pyoed.problem.target import Area, Formula, Functional, Peak, Value, leaves
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.simulation.simulator import Simulator

_HELD = 2**22  # numbers from one call of the engine
_JUST_BEFORE = 1e-9  # of the span: where a left limit is read


def target_values(simulator: Simulator, nodes: Array, *, strict: bool = True) -> Array:
    """The problem's targets [count, targets] at `nodes` [count, parameters], both in the problem's order.

    Without targets they are the parameters themselves. Where a target has no finite value this raises, with the cause,
    or without `strict` gives NaN or inf.
    """
    return _evaluate(simulator, nodes, False, strict)[:, :, 0]


def target_jacobian(simulator: Simulator, nodes: Array, *, strict: bool = True) -> Array:
    """The derivative of `target_values`, [count, targets, parameters]."""
    return _evaluate(simulator, nodes, True, strict)


class _Run(NamedTuple):
    """One integration: all the `Value`s under one regime, or one `Area` or `Peak`, however often it occurs."""

    kind: type
    regime: Regime
    output: Any  # the function (t, x, u, p) of the outputs that it reads
    rows: Indices  # the leaves that it gives
    places: tuple[Indices, Indices]  # for `Value`s, the time and the output of each


class _Graph:
    """A problem's targets as CasADi functions, and the runs that their functionals take."""

    def __init__(self, problem: Problem) -> None:
        import casadi as ca  # CasADi loads with the first problem, not with pyoed

        from pyoed.spec.symbols import as_function, column, elements
        from pyoed.tracing.values import Traced, call, symbol

        def expression(quantity: Any, symbols: Iterator[Any]) -> Any:
            if not isinstance(quantity, Formula):
                return quantity if isinstance(quantity, float) else Traced(next(symbols))
            operands, function = [expression(each, symbols) for each in quantity.operands], quantity.function
            is_chain = function in (np.add, np.multiply)
            return Traced(symbol(reduce(function, operands) if is_chain else call(function, *operands)))

        each_target = [list(leaves(quantity)) for quantity in problem.targets.values()]
        self.firsts = np.cumsum([0, *map(len, each_target)])[:-1]
        every = [leaf for own in each_target for leaf in own]
        p, parts = ca.SX.sym("p", len(problem.model.parameters)), ca.SX.sym("leaf", len(every))
        direct, symbols = problem.equations.target(0, 0, 0, p), elements(parts)
        self.direct, self.direct_slopes = (as_function([p], e) for e in (direct, ca.vec(ca.jacobian(direct, p).T)))
        whole = column(symbol(expression(quantity, symbols)) for quantity in problem.targets.values())
        self.formulas, self.formula_slopes = (
            as_function([parts], e) for e in (whole, ca.gradient(ca.sum1(whole), parts))
        )
        self.has_formulas = any(isinstance(quantity, Formula) for quantity in problem.targets.values())
        self.runs = _runs(problem, every)


_GRAPHS: "weakref.WeakKeyDictionary[Problem, _Graph]" = weakref.WeakKeyDictionary()


def _runs(problem: Problem, every: list[Any]) -> list[_Run]:
    groups: dict[Hashable, list[tuple[int, Hashable, Regime]]] = {}
    for row, leaf in enumerate(every):
        if isinstance(leaf, Functional):
            regime = Regime.of(leaf, problem.setting)
            output = leaf.output if isinstance(leaf.output, str) else id(leaf.output)
            switches = tuple(edges[1:-1].tobytes() for edges in regime.setting.control_rules.edges.values())
            kind = next(kind for kind in (Value, Area, Peak) if isinstance(leaf, kind))
            own = None if kind is Value else (output, regime.times.tobytes())
            groups.setdefault((kind, regime.controls.tobytes(), switches, own), []).append((row, output, regime))
    runs = []
    for (kind, *_), members in groups.items():  # type: ignore[misc, has-type]
        rows, outputs, regimes = zip(*members, strict=True)
        distinct, times = dict(zip(outputs, rows, strict=True)), np.unique([each.times for each in regimes])
        longest = max(regimes, key=lambda each: each.setting.horizon)._replace(times=times)
        at = np.searchsorted(times, [each.times[0] for each in regimes])
        places = at, np.array([list(distinct).index(output) for output in outputs])
        runs.append(
            _Run(kind, longest, _entries(problem.equations.target, list(distinct.values())), np.array(rows), places)
        )
    return runs


@np.errstate(all="ignore")
def _evaluate(simulator: Simulator, nodes: Array, slopes: bool, strict: bool) -> Array:
    from pyoed.spec.symbols import evaluated

    problem, (count, size) = simulator.problem, nodes.shape
    if not problem.targets:
        return np.tile(np.eye(size), (count, 1, 1)) if slopes else nodes[:, :, None]
    graph = _GRAPHS.get(problem) or _GRAPHS.setdefault(problem, _Graph(problem))
    found = evaluated(graph.direct, nodes)[:, :, None]  # [count, leaves, 1 + slopes]
    if slopes:
        found = np.concatenate([found, evaluated(graph.direct_slopes, nodes).reshape(*found.shape[:2], size)], axis=2)
    for number, run in enumerate(graph.runs if count else ()):
        found[:, run.rows] = _functionals(simulator, number, run, nodes, slopes, strict)
    values, found = found[:, :, 0], found[:, :, int(slopes) :]
    if graph.has_formulas:
        if slopes:
            chain = evaluated(graph.formula_slopes, values)[:, :, None]
            found = np.add.reduceat(np.where(chain == 0, 0, chain * found), graph.firsts, axis=1)
        else:
            found = evaluated(graph.formulas, values)[:, :, None]
        found[np.logical_or.reduceat(np.isnan(values), graph.firsts, axis=1)] = np.nan  # a comparison would hide it
    if strict and not (finite := np.isfinite(found).all(axis=2)).all():
        draw, row = np.argwhere(~finite)[0]
        point = dict(zip(problem.model.parameters, nodes[draw].round(6).tolist(), strict=True))
        name = list(problem.targets)[row]
        raise InputError(f"The target {name!r} is not finite and smooth at {point}. Narrow the prior.")
    return found


def _functionals(simulator: Simulator, number: int, run: _Run, nodes: Array, slopes: bool, strict: bool) -> Array:
    """The run's leaves [count, leaves, 1 or 1 + parameters]: each one's value, and with `slopes` its derivatives."""
    from pyoed.spec.peaks import is_timed

    (setting, controls, times), output = run.regime, run.output
    systems = simulator.systems_for(
        ("prediction", number),
        output=output if run.kind is Value else None,
        integrand=None if run.kind is Value else lambda: output,
        regime=run.regime,
        peak_since=times[0] if run.kind is Peak else None,
    )
    if run.kind is Peak and is_timed(output):
        line = systems.calendar.timeline(times)
        breaks = line.grid[line.restarts & np.isfinite(line.grid)]
        before = breaks - _JUST_BEFORE * setting.span - 2 * time_tolerance(breaks, setting.model.t0)
        times = np.union1d(times, np.clip(np.append(before, breaks), *times))
    parts, width = [], len(times) * output.numel_out(0) * (1 + slopes * nodes.shape[1])
    for part in np.array_split(nodes, min(1 + len(nodes) * width // _HELD, len(nodes))):
        if slopes:
            values, steps = simulator.slopes(systems, part, controls, times, np.diag(simulator.scales), strict)
            table = np.concatenate([values[..., None], steps / simulator.scales], axis=3)
        else:
            batch = simulator.batch(part, times, systems.plain, systems.calendar.timeline(times))
            table = simulator.propagate(batch, controls, strict=strict)[..., None]
        if run.kind is Peak:  # argmax takes a NaN first
            table = np.take_along_axis(table, table[..., :1].argmax(axis=0)[None], axis=0)
        parts.append(table[run.places] if run.kind is Value else table[1] - table[0] if run.kind is Area else table[0])
    return np.concatenate(parts, axis=1).swapaxes(0, 1)


def _entries(function: Any, rows: list[int]) -> Any:
    from pyoed.spec.symbols import as_function

    return as_function(symbols := function.sx_in(), function(*symbols)[rows])
