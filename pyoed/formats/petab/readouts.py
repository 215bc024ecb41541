"""Sensors, from observables and what the measurements put in place of their placeholders."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from pyoed.formats.petab.assembly import Assembly
from pyoed.formats.petab.maths import TIME, call, cases, number_of, substituted
from pyoed.formats.petab.observations import Measurement, Observable
from pyoed.formats.sbml.model import SBMLModel
from pyoed.formats.sbml.network import Formula, constant
from pyoed.problem.sensor import Sensor

_TINY = 1e-150  # stands for an output of zero under a logarithm


@dataclass(frozen=True)
class Readout:
    """A sensor in formulas."""

    output: Formula
    sigma: Formula
    noise: str

    @classmethod
    def of(cls, observable: Observable, overrides: tuple[Formula, ...]) -> "Readout":
        names = [name for group in observable.placeholders for name in group]
        values = dict(zip(names, overrides, strict=True))
        return cls(substituted(observable.output, values), substituted(observable.sigma, values), observable.noise)

    def guarded(self, model: SBMLModel, read: Formula, least: float = _TINY) -> "Readout":
        """The same, but with harmless values where it has none and is not `read`.

        Every sensor is computed at every time of every experiment, and one without a value fails the trajectory.
        Under a logarithm, an output below `least` counts as having none.
        """
        output, sigma = self.output, self.sigma
        if self.noise.startswith("log"):
            output = call("piecewise", output, call("or", read, call("gt", output, least)), least)
        elif _may_fail(model.function(output)):
            output = call("piecewise", output, call("or", read, call("lt", call("abs", output), math.inf)), 0)
        if any(node.kind in ("x", "t", "u") for node in _nodes(model.function(sigma))):
            sigma = call("piecewise", sigma, call("or", read, call("gt", sigma, 1e-100)), 1)
        return replace(self, output=output, sigma=sigma)

    def sensor(self, model: SBMLModel, replicates: int = 1) -> Sensor:
        sigma: Any = model.function(self.sigma)
        if all(node.kind == "number" for node in _nodes(sigma)):
            sigma = sigma.initial({}, {})
        return Sensor(model.function(self.output), sigma, noise=self.noise, replicates=replicates)


def _nodes(function: Any) -> list[Any]:
    return list(function.nodes.values())


def _may_fail(function: Any) -> bool:
    return any(node.kind.startswith(("divide", "power", "log", "sqrt", "arc", "gamma")) for node in _nodes(function))


def pattern(measurement: Measurement) -> tuple[Any, ...]:
    """What the measurements of one sensor share: the observable, and those overrides that are not numbers."""
    return measurement.observable, *(each if number_of(each) is None else None for each in measurement.overrides)


def sensor_names(examples: list[Measurement]) -> list[str]:
    """For an example of each sensor: its observable and, if that has several, a number."""
    totals, seen = Counter(each.observable for each in examples), Counter[str]()
    names = []
    for each in examples:
        seen[each.observable] += 1
        names.append(f"{each.observable}.{seen[each.observable]}" if totals[each.observable] > 1 else each.observable)
    return names


def measured_readouts(assembly: Assembly) -> tuple[dict[str, Readout], list[str]]:
    """The sensors by name, and that of each measurement.

    Overrides that are numbers are looked up by experiment and time, so that a column of standard deviations does
    not make a sensor of each row. Only replicates that differ in them need further sensors.
    """
    contents, keys = assembly.contents, []
    met: dict[Any, list[tuple[Formula, ...]]] = {}
    groups: dict[Any, list[Measurement]] = {}
    for each in contents.measurements:
        variants = met.setdefault((pattern(each), each.experiment, each.time), [])
        if each.overrides not in variants:
            variants.append(each.overrides)
        keys.append((pattern(each), variants.index(each.overrides)))
        groups.setdefault(keys[-1], []).append(each)
    names, found = dict(zip(groups, sensor_names([rows[0] for rows in groups.values()]), strict=True)), {}
    for key, rows in groups.items():
        overrides = []
        for place in range(len(rows[0].overrides)):
            tables: dict[str, dict[float, Formula]] = {}
            for each in rows:
                tables.setdefault(each.experiment, {})[each.time] = each.overrides[place]
            overrides.append(
                assembly.pick([_by_time(tables[name]) if name in tables else None for name in assembly.names])
            )
        found[names[key]] = Readout.of(contents.observables[rows[0].observable], tuple(overrides))
    return found, [names[key] for key in keys]


def _by_time(values: Mapping[float, Formula]) -> Formula:
    """The value at the nearest of these times."""
    times = sorted(values)
    changes = [(early, late) for early, late in pairwise(times) if values[early] != values[late]]
    ends = [(early + late) / 2 if late < math.inf else early + _slack(early) for early, late in changes]
    pairs = zip(changes, ends, strict=True)
    return cases(((values[early], call("leq", TIME, end)) for (early, _), end in pairs), values[times[-1]])


def _slack(time: float) -> float:
    return 1e-9 * abs(time)


def during(times: list[float], end: float) -> Formula:
    """Whether the time lies between the first and the last of these. A steady state lies past the `end`."""
    if not times:
        return constant(0)
    first, last = min(times), max(times)
    if first == math.inf:
        return call("gt", TIME, end + _slack(end))
    begun = call("geq", TIME, first - _slack(first))
    return begun if last == math.inf else call("and", begun, call("leq", TIME, last + _slack(last)))
