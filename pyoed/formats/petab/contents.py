"""All that the files of a PEtab problem say, in one form for both versions."""

import difflib
import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pyoed.errors import InputError, PyOEDWarning
from pyoed.formats.petab.censoring import BOUNDS, TYPE
from pyoed.formats.petab.experiments import Conditions, Period, PEtabExperiment, condition_rows, read_experiments
from pyoed.formats.petab.files import Files, Row, read_files, read_rows
from pyoed.formats.petab.maths import Vocabulary, ids_of, symbol, with_ids
from pyoed.formats.petab.observations import (
    Measurement,
    Observable,
    names_in_formulas,
    observable_rows,
    read_measurement,
    read_observables,
    warn_of_unread,
)
from pyoed.formats.petab.parameters import Parameter, read_parameters
from pyoed.formats.sbml.network import Network, Quantity, constant
from pyoed.messages import listed, unknown

_SIMULATED, _BEFORE = "simulationConditionId", "preequilibrationConditionId"


@dataclass(frozen=True)
class Contents:
    """A PEtab problem's model and tables, parsed and checked against one another."""

    files: Files
    network: Network  # with the parameter table's ids, and the values of those that are not estimated
    parameters: dict[str, Parameter]
    conditions: Conditions
    experiments: dict[str, PEtabExperiment]  # also those without measurements
    observables: dict[str, Observable]
    measurements: list[Measurement]
    empty: int  # the rows that were left out for having no value
    output_parameters: frozenset[str] = frozenset()  # those of the observables' formulas that only conditions set
    mapped: tuple[tuple[str, str], ...] = ()  # the parameter table's aliases, each with the model's id

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the experiments as `courses`."""
        self.__dict__.update({"experiments" if key == "courses" else key: value for key, value in state.items()})

    @property
    def estimated(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if parameter.prior is not None]

    @property
    def uncertain(self) -> list[str]:
        """The estimated parameters whose bounds leave them room."""
        return [name for name, each in self.parameters.items() if each.prior and each.prior.low < each.prior.high]

    @property
    def measured(self) -> dict[str, PEtabExperiment]:
        """The experiments that have measurements."""
        return {each.experiment: self.experiments[each.experiment] for each in self.measurements}

    @property
    def ids(self) -> set[str]:
        """The ids that are in use, and that a new condition or experiment must avoid."""
        return {*self.network.quantities, *self.conditions.settings, *self.experiments, *self.observables}

    @property
    def nuisances(self) -> list[str]:
        """The estimated scales, offsets and noise parameters: those that reach neither a rate nor the start."""
        network, mapped = self.network, dict(self.mapped)
        formulas = [formula for _, formula in network.formulas() if formula not in map(symbol, mapped)]
        used = {*network.changed, *(name for name, each in network.quantities.items() if each.kind != "parameter")}
        used = used.union(*map(ids_of, formulas), (each.conversion for each in network.quantities.values()))
        cells = {pair for settings in self.conditions.settings.values() for pair in settings.items()}
        while new := {name for target, formula in cells if target in used for name in ids_of(formula)} - used:
            used |= new
        return [name for name in self.estimated if used.isdisjoint((name, mapped.get(name)))]

    def named(self, name: str) -> list[str]:
        """The experiment of that name, or those that apply the condition of that name."""
        if name in self.experiments:
            return [name]
        using = [key for key, own in self.experiments.items() if any(name in each.conditions for each in own.periods)]
        if not using:
            raise InputError(unknown("condition or experiment", name, self.experiments))
        return using

    def check_readable(self, observable: str, experiment: str, time: float, varied: Iterable[str] = ()) -> None:
        """Refuse an observable with an output parameter that the experiment's conditions have not set by that time."""
        own, formulas = self.experiments[experiment], self.observables[observable]
        periods = own.periods if self.files.version == 1 else own.steps
        applied = [name for period in periods if period.time <= time for name in period.conditions]
        given = set(varied).union(*(self.conditions.settings[name] for name in applied))
        for name in sorted(ids_of(formulas.output + formulas.sigma) & self.output_parameters - given):
            raise InputError(
                f"In {self.files.path}, the observable {observable!r} uses {name!r}, which has no value in "
                f"{experiment!r} at t = {time:g}. Set it in that condition."
            )

    def horizon(self, name: str, times: Iterable[float]) -> float:
        """The last finite time of an experiment that is read at `times`.

        If it is read only at its start or at the steady state, the study's last finite time serves as its time scale.
        """
        start, finite = self.experiments[name].start, [time for time in times if time < math.inf]
        if max(finite, default=start) <= start:
            finite = [each.time for each in self.measurements if start < each.time < math.inf]
        return max(finite, default=start + 1)


def new_id(wanted: str, taken: set[str]) -> str:
    """`wanted` without spaces, and with a number after it if that is in `taken`. The result is added to `taken`."""
    name = stem = wanted.replace(" ", "_")
    number = 1
    while name in taken:
        name = f"{stem}_{(number := number + 1)}"
    taken.add(name)
    return name


def read_contents(path: Path) -> Contents:
    files = read_files(path)
    from pyoed.formats.sbml.extraction import read_network  # libsbml is there by now

    parameters = read_parameters(files)
    network, aliases = _with_parameters(model := read_network(files.model), parameters, files)
    mapped = tuple((name, aliases.pop(name)) for name in parameters if name in aliases)
    (settings, targets), formulas = condition_rows(files), observable_rows(files)
    outputs = (targets & names_in_formulas(formulas, files.version)) - aliases.keys()
    outputs = {name for name in outputs if not network.knows(name)}
    # Their value of 1 only serves the experiments that do not read them: see `Contents.check_readable`.
    network.quantities = network.quantities | dict.fromkeys(sorted(outputs), Quantity("parameter", 1.0))
    vocabulary = Vocabulary(network, aliases)
    conditions = Conditions(settings, files.version, vocabulary, parameters)
    observables = read_observables(formulas, files.version, vocabulary)
    experiments = read_experiments(files, conditions)
    required = ("observableId", "time", "measurement", _SIMULATED if files.version == 1 else "experimentId")
    optional, ids = (
        (_BEFORE, "observableParameters", "noiseParameters"),
        {*conditions.settings, *experiments, *parameters},
    )
    rows = read_rows(files.tables["measurement"], required, optional, rare=(TYPE, BOUNDS, "modelId"), ids=ids)
    experiments, names = (
        _first_experiments(rows, conditions) if files.version == 1 else _second_experiments(rows, experiments, files)
    )
    measurements, empty = [], []
    for row, name in zip(rows, names, strict=True):
        found = read_measurement(row, name, observables, vocabulary)
        if found.time < experiments[name].start:
            raise row.refusal(f"the time {found.time:g} is before the start, {experiments[name].start:g}. Correct it.")
        if math.isnan(found.value):
            empty.append(row)
        else:
            measurements.append(found)
    if not measurements:
        raise InputError(f"{path} has no measurements. Add some, or state a Problem on the model from read_sbml.")
    if empty:
        text = f"{len(empty)} measurement(s) have no value and are left out. The first is in {empty[0].place}."
        warnings.warn(text, PyOEDWarning, stacklevel=3)
    tables = parameters, conditions, experiments, observables, measurements
    contents = Contents(files, network, *tables, len(empty), frozenset(outputs), mapped)
    for each in measurements if outputs else ():
        contents.check_readable(each.observable, each.experiment, each.time)
    warn_of_unread(rows, formulas)
    _warn_of_unused(contents, model)
    return contents


def _warn_of_unused(contents: Contents, model: Network) -> None:
    """Warn of parameters that nothing uses. If one is misspelt, the model's parameter keeps the SBML file's value."""
    formulas = [
        *contents.network.initials.values(),
        *(formula for settings in contents.conditions.settings.values() for formula in settings.values()),
        *(formula for each in contents.observables.values() for formula in (each.output, each.sigma)),
        *(formula for each in contents.measurements for formula in each.overrides),
    ]
    used = set(model.quantities).union(*map(ids_of, set(formulas)))
    if unused := [name for name in contents.parameters if name not in used]:
        text = f"The parameter table has {listed(unused[:10])}, which neither the model nor any formula uses."
        near = difflib.get_close_matches(unused[0], {*model.quantities} - {*contents.parameters}, 1, 0.5)
        advice = f"Is {unused[0]!r} the model's {near[0]!r}?" if near else "Check the spelling."
        warnings.warn(f"{text} {advice}", PyOEDWarning, stacklevel=4)


def _with_parameters(model: Network, parameters: dict[str, Parameter], files: Files) -> tuple[Network, dict[str, str]]:
    """The model with the parameter table's ids and fixed values, and the mapping table's aliases for its ids."""
    aliases, initials = {}, dict(model.initials)
    for row in read_rows(files.tables["mapping"], ("petabEntityId", "modelEntityId"), ids=model.quantities):
        if row["modelEntityId"] not in ("", name := row.id("petabEntityId")):
            if name in model.quantities or name in aliases:
                raise row.refusal(f"{name!r} has a meaning already. Choose another petabEntityId.")
            with row.blamed("modelEntityId"):
                aliases[name] = model.find(row["modelEntityId"])
    for name, parameter in parameters.items():
        if model.is_computed(aliases.get(name, name)):
            raise InputError(f"{parameter.place}: {name!r} is computed by a rule of the model. Remove the row.")
        if name in aliases:
            initials[aliases[name]] = symbol(name)
        if parameter.prior is None:
            initials[name] = constant(parameter.nominal)
    return replace(with_ids(model, parameters), initials=initials), aliases


def _first_experiments(rows: list[Row], conditions: Conditions) -> tuple[dict[str, PEtabExperiment], list[str]]:
    """The experiments of version 1 by name, and the name of each measurement row's experiment.

    An experiment is a pair of a simulation condition and a pre-equilibration. It is named after the first, or `A after
    B` if that has several. A condition without measurements gets the pre-equilibration that all rows share, if there is
    one.
    """
    pairs = [(row.id(_SIMULATED), row[_BEFORE]) for row in rows]
    distinct = dict(zip(pairs, rows, strict=True))
    uses, befores = Counter(condition for condition, _ in distinct), {before for _, before in distinct}
    for name in conditions.settings:
        if name not in uses and name not in befores:
            distinct[name, min(befores) if len(befores) == 1 else ""] = Row(f"The condition {name!r}", {})
    names = {pair: f"{pair[0]} after {pair[1]}" if uses[pair[0]] > 1 and pair[1] else pair[0] for pair in distinct}
    return {names[pair]: conditions.experiment(row, *pair) for pair, row in distinct.items()}, [names[p] for p in pairs]


def _second_experiments(
    rows: list[Row], experiments: dict[str, PEtabExperiment], files: Files
) -> tuple[dict[str, PEtabExperiment], list[str]]:
    """The experiments of version 2 by name, and the name of each measurement row's experiment.

    Rows without an experimentId make up the experiment `default`, which changes nothing in the model.
    """
    plain = "default"
    while plain in experiments:
        plain += "_"
    for row in rows:
        if row[_BEFORE]:
            raise row.refusal(f"{_BEFORE} belongs to PEtab version 1. Give the experiment a period at the time -inf.")
        if row["modelId"] not in ("", files.model_id):
            raise row.refusal(unknown("modelId", row["modelId"][:60], [files.model_id]))
        if row["experimentId"] and row["experimentId"] not in experiments:
            raise row.refusal(unknown("experiment", row["experimentId"][:60], experiments)[:600])
    names = [row["experimentId"] or plain for row in rows]
    return experiments | ({plain: PEtabExperiment((Period(0.0),))} if plain in names else {}), names
