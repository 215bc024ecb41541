"""PEtab's condition and experiment tables: which ids are set to what, and from when."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyoed.formats.petab.files import Files, Row, read_rows
from pyoed.formats.petab.maths import Vocabulary, call, number_of, symbol
from pyoed.formats.sbml.network import Formula, Network, constant
from pyoed.messages import unknown
from pyoed.problem.routine import Change, Procedure

FACTOR = "factor_on_"  # begins the id of each parameter that `perturbations` adds to a model


@dataclass(frozen=True)
class Period:
    """A period of an experiment. From `time` on, the named `conditions` give ids the new values in `settings`."""

    time: float
    conditions: tuple[str, ...] = ()
    settings: dict[str, Formula] = field(default_factory=dict)


@dataclass(frozen=True)
class PEtabExperiment:
    """A sequence of periods. `before` is the pre-equilibration, under which the model first reaches a steady state."""

    periods: tuple[Period, ...]
    before: Period | None = None

    @property
    def start(self) -> float:
        return self.periods[0].time

    @property
    def steps(self) -> tuple[Period, ...]:
        """The pre-equilibration, if there is one, and then the periods."""
        return self.periods if self.before is None else (self.before, *self.periods)

    def key(self, varied: Collection[str] = ()) -> tuple[object, ...]:
        """What experiments share that are alike at the bench, but for the first period's `varied` ids."""
        first = self.periods[0]
        return tuple(
            (step.time, *sorted(pair for pair in step.settings.items() if pair[0] not in varied or step is not first))
            for step in self.steps
        )

    @property
    def is_perturbed(self) -> bool:
        return any(name.startswith(FACTOR) for name in self.steps[0].settings)


def file_value(network: Network, name: str) -> Formula | None:
    """The initial value of an id in the SBML file, as a concentration or an amount, whichever the id stands for."""
    quantity = network.quantities[name]
    if name in network.initials or quantity.value is None:
        return network.initials.get(name)
    if quantity.is_concentration == quantity.given_as_concentration:
        return constant(quantity.value)
    return call("divide" if quantity.is_concentration else "times", quantity.value, symbol(quantity.compartment))


def condition_rows(files: Files) -> tuple[list[Row], set[str]]:
    """The rows of the condition table, and the names that they set."""
    if files.version == 1:
        rows = read_rows(files.tables["condition"], ("conditionId",), ("conditionName",))
        return rows, {heading for row in rows for heading in row.cells}
    rows = read_rows(files.tables["condition"], ("conditionId", "targetId", "targetValue"))
    return rows, {row.id("targetId") for row in rows}


class Conditions:
    """The condition table. `texts` has each condition's cells by target, and `settings` their formulas by id.

    `titles` has the `conditionName` of those with one.
    """

    titles: Mapping[str, str] = {}

    def __init__(self, rows: list[Row], version: int, vocabulary: Vocabulary, parameters: Collection[str]) -> None:
        self._vocabulary, self._parameters = vocabulary, parameters
        self.texts: dict[str, dict[str, str]] = {}
        self.settings: dict[str, dict[str, Formula]] = {}
        ids = {*vocabulary.network.quantities} - ({"NA", "NaN", "nan"} - {*parameters} if version == 1 else set())
        rows = [replace(row, ids=ids) for row in rows]  # R and pandas write those three for a value that is left open
        if version == 1:
            self.titles = {row.id("conditionId"): row["conditionName"] for row in rows if row["conditionName"]}
            for row in rows:
                if (name := row.id("conditionId")) in self.texts:
                    raise row.refusal(f"the condition {name!r} is there twice. Keep one.")
                self.texts[name], self.settings[name] = {}, {}
                for target in (heading for heading in row.cells if heading not in ("conditionId", "conditionName")):
                    self._add(row, name, target, target)
        else:
            for row in rows:
                if not row["targetValue"]:
                    raise row.refusal("the targetValue is empty. Give one, or remove the row.")
                self._add(row, row.id("conditionId"), row.id("targetId"), "targetValue")

    def extended(self, network: Network, cells: Mapping[str, Mapping[str, str]]) -> "Conditions":
        """A copy for a `network` with more ids, and with further conditions, whose `cells` are by name and target."""
        other = copy.copy(self)
        other._vocabulary = Vocabulary(network, self._vocabulary.aliases)
        other.texts, other.settings = dict(self.texts), dict(self.settings)
        for name, own in cells.items():
            for target in own:
                other._add(Row(f"The condition {name!r}", dict(own), network.quantities), name, target, target)
        return other

    @property
    def aliases(self) -> dict[str, str]:
        return self._vocabulary.aliases

    def cells(self, step: Period) -> dict[str, str]:
        """By target, the cells of the conditions that a step applies."""
        return {target: text for name in step.conditions for target, text in self.texts[name].items()}

    def id_of(self, target: str) -> str:
        """The model's id behind a target, which may be an alias or a local parameter's short name."""
        return self._vocabulary.network.find(self._vocabulary.aliases.get(target, target))

    def _add(self, row: Row, name: str, target: str, heading: str) -> None:
        texts, settings = self.texts.setdefault(name, {}), self.settings.setdefault(name, {})
        if not row[heading]:
            return
        with row.blamed(heading):
            own, formula = self.id_of(target), self._vocabulary.read(row[heading])
        if target in self._parameters:
            raise row.refusal(f"{target!r} is set both here and in the parameter table. Keep one.")
        if self._vocabulary.network.is_computed(own):
            raise row.refusal(f"{target!r} is computed by a rule of the model, so it cannot be set. Remove one.")
        if own in settings:
            raise row.refusal(f"the condition {name!r} sets {target!r} twice. Keep one.")
        texts[target], settings[own] = row[heading], formula

    def period(self, row: Row, time: float, names: Sequence[str]) -> Period:
        """The period in which the conditions of these `names` act together. Errors point at `row`."""
        settings: dict[str, Formula] = {}
        for name in names:
            if name not in self.settings:
                raise row.refusal(unknown("condition", name[:60], self.settings)[:600])
            for target in settings.keys() & self.settings[name].keys():
                raise row.refusal(f"two conditions set {target!r} at the time {time:g}. Keep one.")
            settings |= self.settings[name]
        return Period(time, tuple(names), settings)

    def experiment(self, row: Row, condition: str, before: str) -> PEtabExperiment:
        """The experiment of version 1 with a simulation `condition` and, unless empty, a pre-equilibration `before`.

        A parameter that only the pre-equilibration sets returns to the SBML file's value afterwards.
        """
        period, network = self.period(row, 0.0, [condition]), self._vocabulary.network
        if not before:
            return PEtabExperiment((period,))
        first = self.period(row, -math.inf, [before])
        for name in first.settings:
            if (
                name not in period.settings
                and network.quantities[name].kind == "parameter"
                and name not in network.rates
            ):
                if (value := file_value(network, name)) is None:
                    raise row.refusal(f"{name!r} has a value neither in {condition!r} nor in the model. Give it one.")
                period.settings[name] = value
        return PEtabExperiment((period,), first)

    def procedure(self, experiment: PEtabExperiment, controlled: Collection[str]) -> Procedure:
        """An experiment's steps for a protocol, with the names and cells of the condition table.

        The first period's settings of the `controlled` ids are left out, since a protocol lists them as controls.
        """
        changes = []
        for step in experiment.steps:
            cells = {self.id_of(key): (key, text) for key, text in self.cells(step).items()}
            for name, formula in step.settings.items():
                if step is not experiment.periods[0] or name not in controlled:
                    (target, text), number = cells.get(name, (name, "the model's own value")), number_of(formula)
                    changes.append(Change(step.time, target, text if number is None else number))
        return Procedure(experiment.start, experiment.before is not None, tuple(changes))


def read_experiments(files: Files, conditions: Conditions) -> dict[str, PEtabExperiment]:
    """The experiment table of version 2."""
    found: dict[str, dict[float, list[Row]]] = {}
    for row in read_rows(files.tables["experiment"], ("experimentId", "time", "conditionId"), ids=conditions.settings):
        if (time := row.number("time")) == math.inf:
            raise row.refusal("a period cannot start at inf. Give a finite time, or -inf for a pre-equilibration.")
        found.setdefault(row.id("experimentId"), {}).setdefault(time, []).append(row)
    experiments = {}
    for name, by_time in found.items():
        periods = [
            conditions.period(rows[-1], time, [row["conditionId"] for row in rows if row["conditionId"]])
            for time, rows in sorted(by_time.items())
        ]
        before = periods.pop(0) if periods[0].time == -math.inf else None
        experiments[name] = PEtabExperiment(tuple(periods) or (Period(0.0),), before)
    return experiments
