"""Building one model that runs any of several PEtab experiments, chosen by the values of its controls.

An id that the conditions set to differing numbers becomes a control. Any other setting becomes a piecewise formula in
the control `experiment number`. An id that the model changes, or whose new value depends on the state, is set by
events.

A `table` below holds the values of one id, by experiment and step, with None where a step leaves it as it is.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from pyoed.errors import InputError
from pyoed.formats.petab.contents import Contents
from pyoed.formats.petab.experiments import FACTOR, Period, PEtabExperiment, file_value
from pyoed.formats.petab.maths import TIME, call, cases, ids_of, number_of, symbol, with_ids
from pyoed.formats.sbml.model import SBMLModel
from pyoed.formats.sbml.network import Formula, Trigger, constant
from pyoed.formats.sbml.roles import varying
from pyoed.problem.routine import Routine

NUMBER = "experiment number"  # the control that selects the experiment, from 1; 0 during the pre-equilibration
BEFORE = "pre-equilibration number"  # the same number, but kept during the pre-equilibration


class Assembly:
    """The conditions of some experiments, translated into controls, assignment rules and events of the SBML model.

    `varied` are ids whose values in the first period are design variables. They always become controls. In the
    experiments `kept`, which are not designed, they have their own values.
    """

    def __init__(
        self,
        contents: Contents,
        experiments: Mapping[str, PEtabExperiment],
        varied: Collection[str] = (),
        kept: Collection[str] = (),
    ) -> None:
        self.contents, self.names, self._file = contents, list(experiments), contents.network
        self.t0 = min(experiment.start for experiment in experiments.values())
        self.equilibrates = any(experiment.before for experiment in experiments.values())
        self._given = list(experiments.values())
        self._experiments = [self._padded(each) for each in self._given]
        self._values: dict[str, list[float]] = {}  # by control, for each experiment
        self._levels: dict[str, float] = {}  # by control, during the pre-equilibration
        self._initials, self._assignments = dict(self._file.initials), dict(self._file.assignments)
        self._later: dict[str, list[list[Formula | None]]] = {}  # by id, experiment and step after the first
        self.control_of: dict[str, str] = {}
        """By id, the control that sets it at the start."""
        self._kept, self._factors, self._consulted = kept, list[str](), self._read_later()
        self._openings = [  # for each experiment, the step that holds the settings of its first period
            len(padded.steps) - len(given.periods) if given.before else 0
            for padded, given in zip(self._experiments, self._given, strict=True)
        ]
        targets = [name for experiment in self._experiments for step in experiment.steps for name in step.settings]
        for name in dict.fromkeys([*targets, *varied]):
            table = [[step.settings.get(name) for step in experiment.steps] for experiment in self._experiments]
            for label, row, place in zip(self.names, table, self._openings if name in varied else (), strict=False):
                if label not in kept:
                    row[place] = constant(number_of(row[place]) or 0)  # as the new condition will set it to a number
            for label, row in zip(self.names, table, strict=True):
                row[0] = row[0] or file_value(self._file, name)
                if row[0] is None:
                    raise self._file.refusal(f"{name!r} has no value at the start of {label!r}. Give it one.")
            if self._is_state(name, table):
                self._as_state(name, table, name in varied)
            elif name in varied or not self._as_factor(name, table):
                self._as_input(name, table, name in varied)
        if contents.files.version == 1 or all(len(experiment.steps) == 1 for experiment in self._experiments):
            self._follow_inputs({*targets, *varied} - self._later.keys())

    def _padded(self, experiment: PEtabExperiment) -> PEtabExperiment:
        """An experiment with steps added, so that all begin at the same time and all or none pre-equilibrate.

        One without a pre-equilibration gets its first settings in the earliest step. `_gate` holds its state still
        until it really starts.
        """
        steps = list(experiment.periods)
        if experiment.start > self.t0:
            steps.insert(0, Period(self.t0))
        if self.equilibrates:
            steps.insert(0, experiment.before or Period(-math.inf))
        if experiment.before is None and steps[0] is not experiment.periods[0]:
            steps = [replace(steps[0], settings=experiment.periods[0].settings), *steps[1:]]
            steps[-len(experiment.periods)] = Period(experiment.start)
        return PEtabExperiment(tuple(steps[self.equilibrates :]), steps[0] if self.equilibrates else None)

    def among(self, experiments: Iterable[int], control: str = NUMBER) -> Formula:
        """A formula that is true in these experiments, counted from 0. A run of them is one range, however long."""
        number, parts = symbol(control), []
        for _, pairs in groupby(enumerate(experiments), lambda pair: pair[1] - pair[0]):
            first, *rest = (index + 1 for _, index in pairs)
            is_first = call("geq" if rest else "eq", number, first)
            parts.append(call("and", is_first, call("leq", number, rest[-1])) if rest else is_first)
        return call("or", *parts)

    def pick(self, formulas: Sequence[Formula | None], control: str = NUMBER) -> Formula:
        """One piecewise formula that equals `formulas[i]` in experiment i. Where that is None, any value will do."""
        groups: dict[Formula, list[int]] = {}
        for index, formula in enumerate(formulas):
            if formula is not None:
                groups.setdefault(formula, []).append(index)
        usual = max(groups, key=lambda formula: len(groups[formula]))
        return cases(((each, self.among(own, control)) for each, own in groups.items() if each != usual), usual)

    def _read_later(self) -> set[str]:
        """The ids that conditions of version 2 read after the first step, directly or through rules.

        A condition must see their values from just before it acts, so they have to be states.
        """
        steps = [
            step
            for experiment in self._experiments
            for step in experiment.steps[1:]
            if self.contents.files.version == 2
        ]
        found, waiting = set[str](), [formula for step in steps for formula in step.settings.values()]
        while waiting:
            new = ids_of(waiting.pop()) - found
            found |= new
            waiting += self._file.definitions(new)
        return found

    def _is_state(self, name: str, table: list[list[Formula | None]]) -> bool:
        """Whether an id must be a state that events set, since no rule in time and experiment gives its value."""
        network, quantity, changed = self._file, self._file.quantities[name], self._file.changed
        formulas = [formula for row in table for formula in row if formula]
        set_later = any(formula for row in table for formula in row[1:])
        return (
            name in changed
            or (quantity.is_concentration and quantity.compartment in {*changed, *network.assignments})
            or (set_later and (quantity.kind == "compartment" or name in self._consulted))
            or any(TIME[0] in each or not ids_of(each) <= self.contents.parameters.keys() for each in formulas)
        )

    def _vary(self, name: str, control: str, table: list[list[Formula | None]]) -> None:
        """Put a control in place of the number that each experiment's first period gives the id."""
        self._values[control], self.control_of[name] = [], control
        for label, row, place in zip(self.names, table, self._openings, strict=True):
            self._values[control].append((number := number_of(row[place])) or 0.0)
            if number is not None or label not in self._kept:
                row[place] = symbol(control)

    def _control(self, name: str, control: str, formulas: Sequence[Formula | None]) -> bool:
        """Make a control of the experiments' values of an id, if they are numbers that differ. Says if it did."""
        numbers = [number for number in map(number_of, formulas) if number is not None and math.isfinite(number)]
        if len(numbers) < len(formulas) or len(set(numbers)) == 1:
            return False
        self._values[control], self.control_of[name] = numbers, control
        return True

    def _as_factor(self, name: str, table: list[list[Formula | None]]) -> bool:
        """Make a control of a perturbation's factor, if no experiment changes it on the way. Says if it did.

        Unlike other controls, it keeps each experiment's own value during the pre-equilibration.
        """
        numbers = [number for row in table if len({*row} - {None}) == 1 and (number := number_of(row[0])) is not None]
        if not name.startswith(FACTOR) or len(numbers) < len(table):
            return False
        self._values[name] = numbers
        self._factors.append(name)
        self._initials.pop(name, None)
        return True

    def _as_input(self, name: str, table: list[list[Formula | None]], varied: bool) -> None:
        """Set an id that the model does not change: as a control of its own name, or else by an assignment rule."""
        if varied:
            self._vary(name, control := f"varied {name}", table)
        befores, running = [row[0] for row in table], []
        for experiment, row in zip(self._experiments, table, strict=True):
            first = row[self.equilibrates] or row[0] or ()
            changes = zip(row[self.equilibrates + 1 :], experiment.periods[1:], strict=True)
            later = [(value, call("geq", TIME, period.time)) for value, period in changes if value]
            running.append(cases(reversed(later), first))
        self._initials.pop(name, None)
        level = number_of(befores[0]) if len(set(befores)) == 1 else None
        has_one_level = level is not None or not self.equilibrates  # a control has one value in all pre-equilibrations
        if has_one_level and varied and set(running) == {symbol(control)}:
            self._values[name], self.control_of[name] = self._values.pop(control), name
        if name in self._values or (has_one_level and self._control(name, name, running)):
            self._levels |= {name: level} if self.equilibrates and level is not None else {}
            return
        formula = self.pick(running)
        if self.equilibrates and len({*befores, *running}) > 1:
            formula = cases([(self.pick(befores, BEFORE), call("eq", symbol(NUMBER), 0))], formula)
        is_fixed = TIME[0] not in formula and ids_of(formula).isdisjoint((NUMBER, BEFORE))
        (self._initials if is_fixed else self._assignments)[name] = formula

    def _as_state(self, name: str, table: list[list[Formula | None]], varied: bool) -> None:
        """Set an id by its initial value in the first step, and by events in the later ones."""
        control, opening = f"initial {name}", int(self.equilibrates)
        if varied:
            self._vary(name, control, table)
        elif self._control(name, control, [row[opening] for row in table]):
            table = [[*row[:opening], symbol(control), *row[opening + 1 :]] for row in table]
        self._initials[name] = self.pick([row[0] for row in table], BEFORE if self.equilibrates else NUMBER)
        self._later[name] = [row[1:] for row in table]

    def _follow_inputs(self, inputs: set[str]) -> None:
        """Turn the initial assignment of each constant that depends on the `inputs` into an assignment rule.

        The constant then needs no state to hold its value. Within one period the two are the same, and version 1
        evaluates such constants again after a pre-equilibration.
        """
        network = self._file
        moving = varying(network, network.changed | self._later.keys())
        formulas = {
            name: formula
            for name, formula in self._initials.items()
            if network.quantities[name].kind == "parameter"
            and not (name in inputs or name in self.contents.parameters or TIME[0] in formula)
            and moving.isdisjoint((name, *ids_of(formula)))
        }
        following = varying(replace(network, assignments=network.assignments | formulas), inputs)
        for name in (name for name in formulas if name in following):
            self._assignments[name] = self._initials.pop(name)

    def _events(self) -> list[Trigger]:
        """The events that apply the later steps: one for the second step of all experiments, one for the third, and so
        on.
        """
        events = []
        for step in range(max(len(experiment.steps) for experiment in self._experiments) - 1):
            times = [
                experiment.steps[step + 1].time if step + 1 < len(experiment.steps) else None
                for experiment in self._experiments
            ]
            new = {}
            for name, table in self._later.items():
                values = [(row[step] or symbol(name)) if step < len(row) else None for row in table]
                if (formula := self.pick(values)) != symbol(name):
                    new[name] = formula
            if self.equilibrates and step == 0:
                due = call("gt", symbol(NUMBER), 0)
            else:
                due = self.pick([constant(0) if time is None else call("geq", TIME, time) for time in times])
            if new:
                events.append(
                    Trigger("a change of conditions", due, self._resized(new), None, None, False, True, False)
                )
        return events

    def _resized(self, new: dict[str, Formula]) -> dict[str, Formula]:
        """An event's assignments, with more that keep the concentrations in a resized compartment, as PEtab does.

        An SBML event alone would keep the amounts.
        """
        found = dict(new)
        for name, species in self._file.quantities.items():
            is_input = name in self._assignments or name in self._values
            if species.is_concentration and species.compartment in new and not is_input:
                growth = call("divide", new[species.compartment], symbol(species.compartment))
                found[name] = call("times", new.get(name, symbol(name)), growth)
        return found

    def _gate(self) -> Formula:
        """A factor for all rates: 0 while an experiment waits for its start or for others' pre-equilibration, and else
        1.
        """
        gate = self.pick([constant(1) if c.start == self.t0 else call("geq", TIME, c.start) for c in self._given])
        if gate != constant(1):
            functions = [function.body for function in self._file.functions.values()]
            if self._file.events or any(
                TIME[0] in each for each in (*functions, *(f for _, f in self._file.formulas()))
            ):
                raise InputError(
                    f"In {self.contents.files.path}, the experiments start at different times, and the model has "
                    "events or reads the time. pyoed cannot model both. Start them all at the earliest time."
                )
        if not self.equilibrates or all(experiment.before for experiment in self._given) and gate == constant(1):
            return gate
        runs = self.pick([constant(experiment.before is not None) for experiment in self._given], BEFORE)
        return cases([(runs, call("eq", symbol(NUMBER), 0))], gate)

    def build(
        self, outputs: Iterable[Formula], plan: object = None, titles: Mapping[str, str] | None = None
    ) -> tuple[SBMLModel, dict[str, dict[str, float]]]:
        """The model on which `outputs` can be read, and the values of its controls in each experiment.

        `plan` and `titles` are kept in the model's routine.
        """
        events, gate, file = self._events(), self._gate(), self._file
        network = replace(file, initials=self._initials, assignments=self._assignments, events=events + file.events)
        if gate != constant(1):
            network.rates = {name: cases([(rate, gate)], constant(0)) for name, rate in file.rates.items()}
            network.changes = {
                name: [(reaction, call("times", share, gate)) for reaction, share in changes]
                for name, changes in file.changes.items()
            }
        used = {name for each in (*outputs, *(formula for _, formula in network.formulas())) for name in ids_of(each)}
        used |= {NUMBER} if self._factors else set()  # a protocol finds the factors by it
        numbers = [index + 1.0 for index in range(len(self.names))]
        values = self._values | {name: numbers for name in (NUMBER, BEFORE) if name in used}
        levels = self._levels | ({NUMBER: 0} if NUMBER in values else {}) if self.equilibrates else None
        network = with_ids(network, values)
        procedures = tuple(
            self.contents.conditions.procedure(experiment, self.control_of) for experiment in self._given
        )
        selectors = tuple(name for name in (NUMBER, BEFORE, *self._factors) if name in values)
        routine = Routine(procedures, selectors, len(events), plan, tuple((titles or {}).items()))
        model = SBMLModel(
            network, self.contents.estimated, list(values), t0=self.t0, equilibrate=levels, routine=routine
        )
        if events:
            self._check_events(model, len(events))
        return model, {name: {key: row[j] for key, row in values.items()} for j, name in enumerate(self.names)}

    def _check_events(self, model: SBMLModel, own: int) -> None:
        """Refuse the SBML events that could not be made to act after the `own` first events, which apply the
        conditions.
        """
        for source, event in zip(self._file.events, model.events[own:], strict=True):
            timed = any(node.kind in ("t", "u") for node in event.when.nodes.values())
            if any(each.priority for each in self._file.events) or (timed and event.reads_at_trigger):
                raise self._file.refusal(
                    f"{source.label} has a priority, or takes values from the time of its trigger, while conditions "
                    "change the state. pyoed cannot order the two. Remove the priority and useValuesFromTriggerTime."
                )
