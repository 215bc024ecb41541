"""Making sensors of PEtab observables, with their placeholders replaced by the measurements' overrides."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from pyoed.formats.petab.assembly import Assembly
from pyoed.formats.petab.censoring import Censoring
from pyoed.formats.petab.maths import TIME, call, cases, number_of, substituted
from pyoed.formats.petab.observations import Measurement, Observable
from pyoed.formats.sbml.model import SBMLModel
from pyoed.formats.sbml.network import Formula, constant
from pyoed.problem.sensor import Sensor
from pyoed.problem.time_tolerance import STATED, time_tolerance

TINY = 1e-150  # stands for an output of zero under a logarithm


@dataclass(frozen=True)
class Readout:
    """A sensor whose output and sigma are still formulas in the SBML model's ids."""

    output: Formula
    sigma: Formula
    noise: str
    detection_limit: float | None = None

    @classmethod
    def of(cls, observable: Observable, overrides: tuple[Formula, ...], censoring: Censoring | None) -> "Readout":
        """An observable with its placeholders filled in.

        A sensor has only a lower limit. So y > b is stated as -y < -b or, for noise on the logarithm, as 1/y < 1/b.
        Both noise distributions are symmetric, so the likelihood is the same.
        """
        names = [name for group in observable.placeholders for name in group]
        values = dict(zip(names, overrides, strict=True))
        output, limit = substituted(observable.output, values), None if censoring is None else censoring.bound
        if censoring is not None and censoring.is_above:
            if observable.noise.startswith("log"):
                output, limit = call("divide", 1, output), 1 / censoring.bound
            else:
                output, limit = call("minus", output), -censoring.bound
        return cls(output, substituted(observable.sigma, values), observable.noise, limit)

    def guarded(self, model: SBMLModel, read: Formula, least: float = TINY) -> "Readout":
        """A copy that gives finite stand-ins where its formulas are undefined, except where `read` is true.

        Every sensor is evaluated at every time of every experiment, and one NaN would fail the whole trajectory. For
        noise on the logarithm, an output below `least` counts as undefined.
        """
        output, sigma = self.output, self.sigma
        if self.noise.startswith("log"):
            is_valid = call("gt", output, least)
            if self.detection_limit is not None:  # 1/y is infinite where y is zero
                is_valid = call("and", is_valid, call("lt", output, math.inf))
            output = call("piecewise", output, call("or", read, is_valid), least)
        elif _may_fail(model.function(output)):
            output = call("piecewise", output, call("or", read, call("lt", call("abs", output), math.inf)), 0)
        if any(node.kind in ("x", "t", "u") for node in _nodes(model.function(sigma))):
            sigma = call("piecewise", sigma, call("or", read, call("gt", sigma, 1e-100)), 1)
        return replace(self, output=output, sigma=sigma)

    def sensor(self, model: SBMLModel, replicates: int = 1) -> Sensor:
        sigma: Any = model.function(self.sigma)
        if all(node.kind == "number" for node in _nodes(sigma)):
            sigma = sigma.initial({}, {})
        output, limit = model.function(self.output), self.detection_limit
        return Sensor(output, sigma, noise=self.noise, replicates=replicates, detection_limit=limit)


def _nodes(function: Any) -> list[Any]:
    return list(function.nodes.values())


def _may_fail(function: Any) -> bool:
    """Whether a function has an operation that is undefined somewhere, such as a division or a logarithm."""
    return any(node.kind.startswith(("divide", "power", "log", "sqrt", "arc", "gamma")) for node in _nodes(function))


def pattern(measurement: Measurement) -> tuple[Any, ...]:
    """What the measurements of one sensor share: the observable, the censoring, and the overrides that are ids."""
    named = (each if number_of(each) is None else None for each in measurement.overrides)
    return measurement.observable, measurement.censoring, *named


def sensor_names(stems: list[str]) -> list[str]:
    """The stems, with `.1`, `.2` and so on after those that occur several times."""
    totals, seen, names = Counter(stems), Counter[str](), []
    for stem in stems:
        seen[stem] += 1
        names.append(f"{stem}.{seen[stem]}" if totals[stem] > 1 else stem)
    return names


def _stem(measurement: Measurement, observable: Observable) -> str:
    """The name of a measurement's sensor: `y`, or else `y censored`, `-y censored` or `1/y censored`."""
    if measurement.censoring is None:
        return measurement.observable
    mirror = ("1/" if observable.noise.startswith("log") else "-") if measurement.censoring.is_above else ""
    return f"{mirror}{measurement.observable} censored"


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
    stems = [_stem(first, contents.observables[first.observable]) for first, *_ in groups.values()]
    names, found = dict(zip(groups, sensor_names(stems), strict=True)), {}
    for key, rows in groups.items():
        overrides = []
        for place in range(len(rows[0].overrides)):
            tables: dict[str, dict[float, Formula]] = {}
            for each in rows:
                tables.setdefault(each.experiment, {})[each.time] = each.overrides[place]
            overrides.append(
                assembly.pick(
                    [_by_time(tables[name], assembly.t0) if name in tables else None for name in assembly.names]
                )
            )
        found[names[key]] = Readout.of(contents.observables[rows[0].observable], tuple(overrides), rows[0].censoring)
    return found, [names[key] for key in keys]


def _by_time(values: Mapping[float, Formula], start: float) -> Formula:
    """A piecewise formula in the time that gives the value of the nearest of these times."""
    times = sorted(values)
    changes = [(early, late) for early, late in pairwise(times) if values[early] != values[late]]
    ends = [(early + late) / 2 if late < math.inf else early + _slack(early, start) for early, late in changes]
    pairs = zip(changes, ends, strict=True)
    return cases(((values[early], call("leq", TIME, end)) for (early, _), end in pairs), values[times[-1]])


def _slack(time: float, start: float) -> float:
    return float(time_tolerance(time, start, STATED))


def during(times: list[float], start: float, end: float) -> Formula:
    """A formula that is true from the first to the last of `times`. Any time past `end` counts as the steady state."""
    if not times:
        return constant(0)
    first, last = min(times), max(times)
    if first == math.inf:
        return call("gt", TIME, end + _slack(end, start))
    begun = call("geq", TIME, first - _slack(first, start))
    return begun if last == math.inf else call("and", begun, call("leq", TIME, last + _slack(last, start)))
