"""The design space of a PEtab study: the conditions, observables and times that its next experiments may have."""

import math
import re
import textwrap
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import match_names
from pyoed.errors import InputError, PyOEDWarning
from pyoed.evaluate.trajectories import trajectories
from pyoed.formats.petab.assays import Assays, with_scales
from pyoed.formats.petab.assembly import Assembly
from pyoed.formats.petab.censoring import Censoring
from pyoed.formats.petab.contents import Contents, new_id
from pyoed.formats.petab.maths import number_of
from pyoed.formats.petab.observations import Measurement
from pyoed.formats.petab.options import ALL, DesignOptions
from pyoed.formats.petab.perturbations import Place, factor_of, place_of, with_perturbations
from pyoed.formats.petab.readouts import TINY, Readout, sensor_names
from pyoed.formats.petab.targets import of_parameters, read_targets
from pyoed.formats.sbml.network import constant
from pyoed.messages import listed, unknown
from pyoed.probability.prior import Prior, as_prior
from pyoed.problem.control import Control
from pyoed.problem.experiment import Experiment
from pyoed.problem.problem import Problem
from pyoed.problem.routine import perturbed_words
from pyoed.size_limits import check_size

_STEPS = 20  # the least number of evenly spaced candidate times, and the most that are kept of the measured ones
_USUAL_CHOICE = 3  # the number of new experiments, unless the user gives it
_TITLE = 60  # characters of a condition's name
_FAINT = 0.1  # with log noise, outputs are floored at this share of the smallest measurement, and so tell nothing
_UNSEEN = 1e-3  # or at this share of a detection limit
FAINT_OF_PEAK = 0.01  # or, without either, at this share of their largest predicted value


class DesignSpace:
    """The candidates for the next experiments. Each is a copy of one of the study's, perhaps perturbed, under a new id.

    One model serves them all. Each perturbed id has a control, which is 1 in the other candidates.

    Attributes:
        original: the study's contents.
        contents: those, with the perturbed experiments and the new observables and parameters.
        perturbable: the experiments on offer, without an earlier round's perturbations unless the user names them.
        perturbed: by name, the experiments of `contents` that are perturbations.
        assays: the new observables and parameters.
        bases: by candidate, the experiment of `contents` that it copies.
        times, sensors, settings: by candidate, its times, its sensors and the values of the model's controls.
        examples: by sensor, a measurement with its observable and overrides.
        controls: by id, the control that sets it at the start.
        varied: by each name that the user gave to be varied, its control.
    """

    def __init__(self, contents: Contents, options: DesignOptions) -> None:
        self.original, self.options = contents, options
        offered = [base for name in options.conditions or contents.measured for base in contents.named(name)]
        plain = [name for name in offered if options.conditions or not contents.experiments[name].is_perturbed]
        self.perturbable = plain or offered
        extended, self.perturbed = with_perturbations(
            contents, options.perturbations, _distinct(contents, self.perturbable)
        )
        self._alike: dict[object, list[Measurement]] = {}
        keys = {name: each.key() for name, each in contents.measured.items()}
        for each in contents.measurements:
            self._alike.setdefault(keys[each.experiment], []).append(each)
        self.assays = self._add_assays(extended, offered)
        self.contents = contents = self.assays.contents
        self.targets = read_targets(contents, options.targets, self.original.uncertain)

        ids = {name: _variable(contents, name) for name in options.vary}
        if len(set(ids.values())) < len(ids):
            raise InputError(f"Two of the varied names {listed(ids)} stand for the same id. Keep one.")
        for name in {*ids.values()} & {each.name for each in self.perturbed.values()}:
            if place_of(contents.network, name, contents.network.changed) is Place.START:
                raise InputError(f"The initial amount of {name!r} is both varied and perturbed. Keep one.")
        self.bases = self._bases([*offered, *self.perturbed], ids.values())
        asked = {f"@{each.condition}": each.condition for each in self.targets.values() if each.condition}
        experiments = {name: contents.experiments[base] for name, base in (self.bases | asked).items()}
        assembly = Assembly(contents, experiments, ids.values(), asked)
        self.controls = assembly.control_of
        self.varied = {name: assembly.control_of[own] for name, own in ids.items()}
        self._ranges = {self.varied[name]: Control(*self._range(name, own)) for name, own in ids.items()}
        self.times = {name: self._candidate_times(base) for name, base in self.bases.items()}
        if early := sorted(set(options.times or ()).difference(*self.times.values())):
            text = f"The candidate times {listed(map(float, early))} lie before every experiment starts."
            warnings.warn(f"{text} They are left out.", PyOEDWarning, stacklevel=2)
        self.examples, self.sensors = self._choose_sensors()
        for name, base in self.bases.items() if contents.output_parameters else ():
            for sensor in self.sensors[name]:
                contents.check_readable(self.examples[sensor].observable, base, self.times[name][0], ids.values())
        self.readouts = {name: self.readout(each) for name, each in self.examples.items()}
        formulas = [formula for each in self.readouts.values() for formula in (each.output, each.sigma)]
        formulas += [each.formula for each in self.targets.values()]
        self.model, self.settings = assembly.build(formulas, options, self._titles())
        self._floors: tuple[Prior | None, dict[str, tuple[float, float]]] = None, {}

    def _add_assays(self, contents: Contents, offered: list[str]) -> Assays:
        options, assays = self.options, Assays(contents)
        assays.add(options.new_observables)
        for name in options.observables or ():
            if name not in contents.observables and name not in assays.ids:
                raise InputError(unknown("observable", name, [*contents.observables, *assays.ids]))
        measured = [each.observable for base in offered for each in self._measurements(base)]
        old = [name for name in dict.fromkeys(options.observables or measured) if name in contents.observables]
        for name in [each for each in old if _first_gel(each, old) == each] if ALL in options.new_scales else ():
            assays.add_gel(name)
        for name in (name for name in options.new_scales if name != ALL and name not in assays.gels):
            if name not in old:
                raise InputError(f"A new scale is for an old observable that is on offer. {unknown('one', name, old)}")
            assays.add_gel(name)
        advice = f"{len(assays.spreads)} are new scales and offsets. Give fewer observables one."
        check_size("parameters", len(assays.contents.estimated), advice)
        return assays

    def _bases(self, names: list[str], varied: Collection[str]) -> dict[str, str]:
        """By the new id of each candidate, the experiment that it copies. Those that are alike count as one.

        So do those that differ only in the `varied` ids. They are copied often enough for the search to give several
        copies different values. The perturbations of an experiment follow it, so that the model selects what they
        share by one range of numbers, and does not grow with them.
        """
        families: dict[str, list[str]] = {}
        for name in _distinct(self.contents, names, varied):
            families.setdefault(self.perturbed[name].base if name in self.perturbed else name, []).append(name)
        distinct, taken = [name for family in families.values() for name in family], self.contents.ids
        if not varied:
            return {new_id(f"next_{base.removeprefix('next_')}", taken): base for base in distinct}
        copies = math.ceil((self.options.choose or _USUAL_CHOICE) / len(distinct))
        bases = [base for base in distinct for _ in range(copies)]
        return {new_id(f"next_{number}", taken): base for number, base in enumerate(bases, 1)}

    def _range(self, name: str, own: str) -> tuple[float, float]:
        """The bounds of a varied id: as given, or else the least and the greatest value in the condition table."""
        if (given := self.options.vary[name]) is not None:
            return given
        values = {number_of(settings.get(own)) for settings in self.contents.conditions.settings.values()}
        if len(numbers := sorted(value for value in values if value is not None)) < 2:
            raise InputError(f"The conditions give {name!r} no range. State one, as in {name}=0:10.")
        return numbers[0], numbers[-1]

    def _measurements(self, base: str) -> list[Measurement]:
        """Those of an experiment and of all that are like it or, if there are none, all."""
        return self._alike.get(self.original.experiments[base].key()) or self.original.measurements

    def rows(self, base: str) -> list[Measurement]:
        """The measurements that a copy of an experiment follows: for a perturbation, those of what it is based on."""
        return self._measurements(self.perturbed[base].base if base in self.perturbed else base)

    def _candidate_times(self, base: str) -> Array:
        """The user's times, or else some of the measured ones and an even grid with a step of 1, 2 or 5 times 10^n."""
        start = self.contents.experiments[base].start
        if self.options.times is not None:
            if len(times := np.unique([time for time in self.options.times if time >= start])) == 0:
                raise InputError(f"No candidate time is at or after {start:g}, when {base!r} starts. Give later ones.")
            return times
        measured = np.unique([each.time for each in self.rows(base) if each.time >= start] or [start])
        if (measured == np.inf).all():
            return measured
        end = self.contents.horizon(base, measured)
        unit = 10.0 ** math.floor(math.log10((end - start) / _STEPS))
        step = max(factor * unit for factor in (1, 2, 5) if factor * unit <= (end - start) / _STEPS * (1 + 1e-9))
        even = step * np.arange(1, math.floor((end - start) / step + 1e-9) + 1)
        kept = measured[np.unique(np.linspace(0, len(measured) - 1, _STEPS).round().astype(int))]
        rounded = [float(f"{start + elapsed:.15g}") for elapsed in np.round(even, 12 - math.floor(math.log10(step)))]
        return np.union1d(kept, [time for time in rounded if np.abs(kept - time).min() > step / 4])

    def _choose_sensors(self) -> tuple[dict[str, Measurement], dict[str, list[str]]]:
        """By sensor, a measurement that serves as its template; and by candidate, its sensors.

        A candidate reads each observable with the overrides that its base experiment used most often.
        """
        examples: dict[object, Measurement] = {}
        keys: dict[str, list[object]] = {}
        new, gels = self.assays.ids, self.assays.gels
        for name, base in self.bases.items():
            own = self.rows(base)
            wanted = [new.get(each, each) for each in self.options.observables or ()] or [m.observable for m in own]
            for observable in dict.fromkeys(_first_gel(each, gels) for each in (*wanted, *new.values())):
                rows = [each for each in own if each.observable == observable] or self._measured(observable)
                key = Counter(map(_assay, rows)).most_common(1)[0][0]
                if key not in examples:
                    examples[key] = _typical([each for each in self._measured(observable) if _assay(each) == key])
                keys.setdefault(name, []).append(key)
        labels = {own: name for name, own in new.items()}
        stems = [labels.get(each.observable, each.observable) for each in examples.values()]
        names = dict(zip(examples, sensor_names(stems), strict=True))
        sensors = {name: [names[key] for key in own] for name, own in keys.items()}
        return {names[key]: each for key, each in examples.items()}, sensors

    def _measured(self, observable: str) -> list[Measurement]:
        """An observable's measurements. One that was never measured gets a stand-in, if it has no placeholders."""
        rows = [each for each in self.contents.measurements if each.observable == observable]
        if not rows and any(self.contents.observables[observable].placeholders):
            raise InputError(
                f"{observable!r} has placeholders, and no measurement says what they stand for. "
                "Write their values into its formulas."
            )
        return rows or [Measurement("", observable, math.nan, 0.0, ((), ()), ())]

    def observable_of(self, example: Measurement) -> str:
        """The id under which a new reading like `example` is written."""
        return self.assays.gels.get(example.observable, example.observable)

    def readout(self, example: Measurement) -> Readout:
        """The output and the noise of a new reading with the overrides of `example`."""
        observable = self.contents.observables[self.observable_of(example)]
        limit = observable.detection_limit
        return Readout.of(
            observable, example.overrides, example.censoring if limit is None else Censoring(limit, False)
        )

    def problem(
        self, prior: Any, names: Sequence[str] | None = None, sensors: Collection[str] | None = None
    ) -> Problem:
        """The problem of choosing among the candidates and sensors, or among those with these names.

        New parameters that the `prior` lacks get their own.
        """
        prior = as_prior(prior)
        peaks = {name: peak for name, (_, peak) in self._extremes(prior).items()}
        return self._problem(with_scales(prior, self.assays.spreads), peaks, names, sensors)

    def draft(self, sensors: Collection[str] | None = None) -> Problem:
        """The problem with a stand-in for the prior, against which names and sizes can be checked."""
        return self._problem(Prior.from_samples([dict.fromkeys(self.contents.estimated, 1.0)]), {}, None, sensors)

    def _problem(
        self, prior: Prior, peaks: Mapping[str, float], names: Sequence[str] | None, among: Collection[str] | None
    ) -> Problem:
        read = {name: [s for s in self.sensors[name] if among is None or s in among] for name in names or self.bases}
        names, options, experiments = [name for name in read if read[name]], self.options, {}
        choose = min(options.choose or _USUAL_CHOICE, len(names))
        room = sorted(len(self.times[name]) * len(read[name]) for name in names)[-choose:]
        replicates = options.replicates or min(max(math.ceil(options.budget / sum(room)), 1), 10)
        sensors = {}
        for sensor in dict.fromkeys(sensor for name in names for sensor in read[name]):
            readout = self.readouts[sensor].guarded(self.model, constant(0), *self._floor(sensor, peaks))
            sensors[sensor] = readout.sensor(self.model, replicates)
        for name in names:
            times, controls = self.times[name], dict[str, Control | float](self.settings[name]) | self._ranges
            horizon = self.contents.horizon(self.bases[name], times)
            experiments[name] = Experiment(controls, read[name], times, horizon=horizon)
        return Problem(
            *(self.model, prior, sensors, self.times[names[0]], options.budget),
            reference="central",
            target=self._target(prior),
            experiments=experiments,
            choose=choose if choose < len(names) else None,
        )

    def _target(self, prior: Prior) -> dict[str, Any] | None:
        """The user's targets, or else the parameters that are no nuisance."""
        if not self.targets:
            spread = dict(zip(prior.names, np.ptp(prior.summary_points[0], axis=0), strict=True))
            unknowns = [name for name in self.contents.uncertain if spread.get(name) or not any(spread.values())]
            nuisances = self.contents.nuisances
            wanted = [name for name in unknowns if name not in nuisances]
            wanted = wanted or [name for name in unknowns if name not in self.assays.spreads]
            return {name: name for name in wanted} if 0 < len(wanted) < len(unknowns) else None
        return {
            label: kind(self.model.function(formula), *times, controls=self.settings[f"@{condition}"])
            if times
            else of_parameters(formula, self.contents.network, self.contents.estimated)
            for label, (formula, times, condition, kind, _) in self.targets.items()
        }

    def is_unbounded(self, sensor: str) -> bool:
        """Whether a sensor reads a logarithm, and neither a limit nor a measurement says how little it can detect."""
        readout = self.readouts[sensor]
        return (
            readout.noise.startswith("log") and readout.detection_limit is None and not self.examples[sensor].experiment
        )

    def absent(self, prior: Prior) -> list[str]:
        """The unbounded sensors that have nothing to read in any unperturbed candidate, at the prior's medians."""
        return [name for name, (_, peak) in self._extremes(prior).items() if peak <= TINY]

    def negative(self, prior: Prior) -> list[str]:
        """The other unbounded sensors that fall clearly below zero there."""
        return [name for name, (low, peak) in self._extremes(prior).items() if TINY < peak < -low / FAINT_OF_PEAK]

    def _extremes(self, prior: Prior) -> dict[str, tuple[float, float]]:
        """The range of each unbounded sensor in the unperturbed candidates, at the prior's medians."""
        match_names("the prior", "parameter", {*prior.names} - {*self.assays.spreads}, self.original.estimated)
        sensors = [name for name in self.readouts if self.is_unbounded(name)]
        if sensors and self._floors[0] is not prior:
            point = prior.summary()["median"].to_dict() | dict.fromkeys(self.assays.spreads, 1.0)
            middle = {name: (each.low + each.high) / 2 for name, each in self._ranges.items()}
            linear = {name: replace(self.readouts[name], noise="gaussian") for name in sensors}  # has no floor
            guarded = {name: each.guarded(self.model, constant(0)) for name, each in linear.items()}
            outputs = {f"{name} output": self.model.function(each.output) for name, each in guarded.items()}
            tables = [
                trajectories(self.model, point, self.times[name], self.settings[name] | middle, outputs=outputs)
                for name, base in self.bases.items()
                if base not in self.perturbed
            ]
            values = {name: np.concatenate([each[f"{name} output"] for each in tables]) for name in sensors}
            self._floors = prior, {name: (each.min(), each.max()) for name, each in values.items()}
        return self._floors[1]

    def _floor(self, sensor: str, peaks: Mapping[str, float]) -> list[float]:
        """The least output of a sensor under a logarithm, if one is known.

        It is in the units of the readings. Were it to move with a new scale, a reading of nothing would give that away.
        """
        observable = self.examples[sensor].observable
        if (limit := self.contents.observables[observable].detection_limit) is not None:
            return [_UNSEEN * limit]
        least = _FAINT * min(each.value for each in self._measured(observable)) or FAINT_OF_PEAK * peaks.get(sensor, 0)
        return [least] if least > 0 else []

    def kept_cells(self, name: str) -> dict[str, str]:
        """By target, the cells of the condition table that a candidate starts with, without the varied ones."""
        conditions, first = self.contents.conditions, self.contents.experiments[self.bases[name]].periods[0]
        varied = {conditions.id_of(target) for target in self.varied}
        return {key: text for key, text in conditions.cells(first).items() if conditions.id_of(key) not in varied}

    def _titles(self) -> dict[str, str]:
        """By candidate, what it is in the words of the bench."""
        network, changed, found = self.contents.network, self.contents.network.changed, {}
        multiplied = {factor_of(each): each for each in network.quantities}
        for number, (name, base) in enumerate(self.bases.items(), 1):
            text = self.perturbed[base].base if base in self.perturbed else base
            if (title := self.contents.conditions.titles.get(text, text)) != text:
                text += f" ({textwrap.shorten(title, _TITLE, placeholder='...')})"
            factors = [  # with those of an earlier round
                perturbed_words("initial " * (place_of(network, own, changed) is Place.START) + own, factor)
                for key, formula in self.contents.experiments[base].steps[0].settings.items()
                if (own := multiplied.get(key)) and (factor := number_of(formula)) is not None and factor != 1
            ]
            text += f", with {' and '.join(factors)}" * bool(factors)
            found[name] = f"Variant {number} of {text}" if self.varied else f"Condition {text}"
        return found


def _distinct(contents: Contents, names: Sequence[str], varied: Collection[str] = ()) -> list[str]:
    """The first of each group of experiments that are alike, but for the `varied` ids."""
    firsts: dict[object, str] = {}
    for name in names:
        firsts.setdefault(contents.experiments[name].key(varied), name)
    return list(firsts.values())


def _first_gel(observable: str, among: Collection[str]) -> str:
    """`y` for the `y_gel2` of an earlier round, if that is `among` these; else the observable itself."""
    return first if (first := re.sub(r"_gel\d+$", "", observable)) in among else observable


def _variable(contents: Contents, name: str) -> str:
    """The model's id for a name that the user wants varied. One that no PEtab condition may set is refused."""
    if name in contents.parameters:
        raise InputError(f"{name!r} is in the parameter table, so no condition can vary it. Move it to the conditions.")
    if contents.network.is_computed(own := contents.conditions.id_of(name)):
        inputs = dict.fromkeys(target for cells in contents.conditions.texts.values() for target in cells)
        raise InputError(f"{name!r} is computed by a rule of the model. The conditions set: {listed(inputs)}.")
    is_mapped = name != own and "." not in name and not contents.network.knows(name)
    if contents.network.quantities[own].kind == "speciesReference" or ("." in own and not is_mapped):
        raise InputError(
            f"{name!r} belongs to one reaction, and a PEtab condition can set only global parameters, species and "
            "compartments. To vary it, make it a global parameter in the SBML file."
        )
    return own


def _assay(measurement: Measurement) -> tuple[object, ...]:
    """A key that measurements of one assay share: the observable and all overrides but the numbers in the noise."""
    count = len(measurement.texts[0])
    noise = (each if number_of(each) is None else None for each in measurement.overrides[count:])
    return measurement.observable, *measurement.overrides[:count], *noise


def _typical(rows: list[Measurement]) -> Measurement:
    """The first of some measurements of one assay, with the median of each number in the noise.

    Its censoring is the commonest lower limit among them, which becomes the new sensor's detection limit.
    """
    limits = Counter(each.censoring for each in rows if each.censoring and not each.censoring.is_above)
    first, count = rows[0], len(rows[0].texts[0])
    overrides, texts = list(first.overrides), list(first.texts[1])
    for place in range(count, len(overrides)):
        if number_of(overrides[place]) is not None:
            middle = median(each.overrides[place][0].number for each in rows)
            overrides[place], texts[place - count] = constant(middle), repr(middle)
    censoring = max(limits, key=limits.__getitem__, default=None)
    return replace(first, texts=(first.texts[0], tuple(texts)), overrides=tuple(overrides), censoring=censoring)
