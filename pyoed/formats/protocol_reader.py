"""`read_protocol`: the design that a protocol states, with any corrections that were made at the bench."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError
from pyoed.formats.doses import regimens
from pyoed.formats.readings import checked_problem, rounding_error, same_time
from pyoed.formats.schedules import read_schedule
from pyoed.formats.steps import BEFORE, UNCERTAIN, Step, dose_step, hidden_controls, preparation, stated_steps
from pyoed.formats.timed_settings import Change, timed_control
from pyoed.problem.design import Design
from pyoed.problem.experiment import within
from pyoed.problem.problem import Problem
from pyoed.tables.cells.names import Names, fold, tidy, without_unit
from pyoed.tables.cells.values import interpretations
from pyoed.tables.columns.experiments import take_experiments, take_repeats
from pyoed.tables.columns.groups import refuse_named
from pyoed.tables.columns.numbers import read_numbers
from pyoed.tables.options import Options
from pyoed.tables.readers.readings import INSTRUCTIONS, PROTOCOL
from pyoed.tables.sources.grid import Rows
from pyoed.tables.sources.loading import Expectation, Source, read_table, rereadable
from pyoed.tables.table import Column, Table

_CLOSE = 1e-6  # a spreadsheet may have dropped digits


def read_protocol(
    source: Source,
    problem: Problem,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Design:
    """The design in a protocol: its settings, as rounded or as corrected at the bench, and its readings.

    A row that the problem cannot follow, such as a dose that its model lacks, stops the read.
    The options are those of `read_measurements`.
    """
    given: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    repeats, opened = checked_problem(problem).repeats, rereadable(source)
    names = [*problem.model.controls, *problem.model.states, *problem.channels, *repeats]
    table = read_table(opened(), Options(**given), Expectation(_find_header, "the columns of a protocol", names))
    if not repeats:
        refuse_named(table, table.columns)
        return problem.setting.design(
            _Instructions(table, problem).controls(), read_schedule(opened(), problem, **given)
        )
    others = [column for column in table.columns if column.key not in PROTOCOL]
    take_experiments(table, others, repeats, None)
    take_repeats(table, others, repeats)
    controls = {name: _same_in_all_runs(table, name, problem) for name in repeats if name in table.experiments}
    schedule = read_schedule(opened(), problem, **given)
    parts = {
        name: problem.parts[name].setting.design(values, schedule[schedule["experiment"] == name])
        for name, values in controls.items()
    }
    counts = _enrolled(table)
    is_stated = (
        any(each.choices for each in problem.experiment_set.experiments) or not counts.items() <= repeats.items()
    )
    return Design.join(parts).with_repeats(
        dict.fromkeys(repeats.keys() - parts, 0) | counts if counts and is_stated else None
    )


def _enrolled(table: Table) -> dict[str, int]:
    """The number of subjects or runs of each experiment that has an `enrol` row."""
    columns, counts = {column.key: column for column in table.columns}, dict[str, int]()
    for row in (row for row, cell in enumerate(columns["action"].cells) if fold(cell) == "enrol"):
        name, numbers = str(table.experiments[row]), interpretations(columns["setting"].cells[row])
        count = next((each for each in numbers if each >= 0 and each % 1 == 0), None)
        if count is None or name in counts:
            text = "each experiment needs one whole number of subjects or runs. Correct it."
            raise table.error(row, columns["setting"], text)
        counts[name] = int(count)
    return counts


def _same_in_all_runs(table: Table, name: str, problem: Problem) -> Array:
    """The flat vector of controls of one of several experiments. Its repeats must agree on it."""
    runs = table.series()
    with within(name):
        first, *others = np.unique(runs[table.experiments == name])
        controls = _Instructions(table.only(runs == first), problem.parts[name]).controls()
        for run in others:
            own = _Instructions(table.only(runs == run), problem.parts[name]).controls()
            if not np.allclose(own, controls, rtol=_CLOSE, atol=0):
                raise InputError(
                    f"{table.origin}: the repeat from {table.row_list([int((runs == run).argmax())])} on has other "
                    "settings than the first. Make it an experiment of its own, in the problem and in the file."
                )
    return controls


def _find_header(rows: Rows, heading: Callable[[Any], str]) -> int | None:
    keys = ({fold(without_unit(heading(cell))) for cell in cells} for _, cells in rows)
    return next((position for position, row in enumerate(keys) if row >= set(PROTOCOL[:4])), None)


class _Instructions:
    """The rows of a protocol that set an input or give a dose."""

    def __init__(self, table: Table, problem: Problem) -> None:
        self.table, self.problem, self.hidden = table, problem, hidden_controls(problem)
        self.columns = {column.key: column for column in table.columns}
        if not self.columns.keys() >= set(PROTOCOL[:4]):
            raise InputError(f"{table.origin} is no protocol: it needs the columns {', '.join(PROTOCOL)}.")
        actions = table.names(self.columns["action"], "action", Names([*INSTRUCTIONS, "read"]))
        table.keep(np.isin(actions, ("set", "ramp", "dose")))
        self._drop_stated()
        blank = Column("", 0, np.full(len(table.rows), "", dtype=object))
        numeric = [self.columns.get(key, blank) for key in ("time", "setting", "duration")]
        texts = [[fold(cell) for cell in column.cells] for column in numeric]
        for column, cells in zip(numeric, texts, strict=True):
            column.cells = np.where(np.isin(cells, (BEFORE, UNCERTAIN)), "", column.cells)
        self.numbers = np.stack(read_numbers(table, numeric), axis=1)
        self.numbers[~np.isin(texts[2], [UNCERTAIN]) & np.isnan(self.numbers[:, 2]), 2] = 0
        self.details = self.columns.get("details", blank).cells
        self.is_early = [cell == BEFORE for cell in texts[0]]
        self.is_dose = [fold(cell) == "dose" for cell in self.columns["action"].cells]
        self.is_ramp = [fold(cell) == "ramp" for cell in self.columns["action"].cells]
        kinds = {False: ("control", Names(problem.controls)), True: ("state", Names(problem.model.states))}
        self.items = [table.name(row, self.columns["item"], *kinds[dosed]) for row, dosed in enumerate(self.is_dose)]

    def _drop_stated(self) -> None:
        """Remove the rows that restate a PEtab condition table. They are no controls, and must be there unchanged."""
        cells = list(zip(*(self.columns[key].cells for key in ("time", "item", "setting")), strict=True))
        kept = np.ones(len(cells), dtype=bool)
        for step in (step for step in stated_steps(self.problem, self.problem.control_rules.low) if step.item):
            if not (rows := [row for row in np.flatnonzero(kept) if self._states(cells[row], step)]):
                raise InputError(
                    f"{self.table.origin} lacks the step that sets {step.item!r} to {step.setting} at the time "
                    f"{step.time}. Add the row or, if something else was done, change the table of conditions."
                )
            kept[rows[0]] = False
        self.table.keep(kept)

    def _states(self, cells: tuple[Any, ...], step: Step) -> bool:
        """Whether a row's time, item and setting are those of a step."""
        time, item, setting = cells
        if isinstance(step.time, str):
            is_then = _says(time, step.time)
        else:
            is_then = same_time(np.array(interpretations(time)), step.time, self.problem.setting).any()
        return is_then and _says(item, step.item) and _says(setting, step.setting)

    def controls(self) -> Array:
        """The flat vector of controls that the rows give. A control keeps its value until a row changes it."""
        problem, rules = self.problem, self.problem.control_rules
        values = np.full(len(rules.low), np.nan)
        for row, name in enumerate(self.items):
            if self.is_dose[row]:
                self._from_details(row, values)
            elif self.is_ramp[row] and not (
                problem.controls[name].is_ramp and self.numbers[row, 2] > 0 and not self.is_early[row]
            ):
                text = f"a ramp needs a time, a duration, and a Control for {name!r} with shape='linear'."
                raise self.table.error(row, self.columns["action"], text)
            elif not self.is_early[row] and name not in rules.timing:
                values[self._entry(row, name)] = self._setting(row)
        for name, part in rules.timing.items():
            values[rules.slices[name]], values[part] = self._timed(name)
        free = [row for row, dosed in enumerate(self.is_dose) if dosed]
        for dose in regimens(problem, np.where(np.isnan(values), rules.middle, values)):
            rows = [row for row in free if self.items[row] == dose.state and self._is_at(row, dose.time.median)]
            if rows and not dose.time.is_uncertain:
                free.remove(rows[0])
                if dose.amount_control in self.hidden and dose.amount_control is not None:
                    values[self._in_force(dose.amount_control, dose.time.median)] = self._setting(rows[0])
        for name, part in rules.slices.items():
            if np.isnan(values[part.start]) and name not in self.hidden:
                raise InputError(f"{self.table.origin} does not set {name!r} at the start. Add that row.")
            for entry in np.flatnonzero(np.isnan(values[part])) + part.start:  # no change, or no dose that needs it
                values[entry] = rules.low[entry] if name in self.hidden else values[entry - 1]
        self._check(values)
        return values

    def _timed(self, name: str) -> tuple[Array, Array]:
        """The values and the edges of a control that ramps or has movable switches."""

        def error(row: int, text: str) -> InputError:
            return self.table.error(row, self.columns["time"], text)

        rows = [
            row for row, item in enumerate(self.items) if item == name and not (self.is_dose[row] or self.is_early[row])
        ]
        for row in (row for row in rows if not np.isfinite(self.numbers[row, 0])):
            raise error(row, "the time is missing. Fill it in.")
        rows.sort(key=lambda row: (self.numbers[row, 0], self.is_ramp[row]))
        if not rows or self.is_ramp[rows[0]] or not self._is_at(rows[0], self.problem.model.t0):
            raise InputError(f"{self.table.origin} does not set {name!r} at the start. Add that row.")
        changes = [
            Change(row, self.numbers[row, 0], self._setting(row), self.numbers[row, 2] * self.is_ramp[row])
            for row in rows
        ]
        return timed_control(name, changes, self.problem.setting, error)

    def _is_at(self, row: int, time: float) -> bool:
        return bool(same_time(self.numbers[row, 0], time, self.problem.setting))

    def _setting(self, row: int) -> float:
        if np.isnan(self.numbers[row, 1]):
            raise self.table.error(row, self.columns["setting"], "the number is missing. Fill it in.")
        return float(self.numbers[row, 1])

    def _in_force(self, name: str, time: float) -> int:
        """The position, among the flat controls, of a control's value at this time."""
        rules = self.problem.control_rules
        return int(rules.slices[name].start + rules.interval(name, np.array(time)))

    def _entry(self, row: int, name: str) -> int:
        """The position, among the flat controls, of the interval that a `set` row begins."""
        rules = self.problem.control_rules
        edges = rules.edges[name][:-1]
        nearest = int(np.abs(edges - np.nan_to_num(self.numbers[row, 0])).argmin())
        if not self._is_at(row, edges[nearest]):
            text = f"{name!r} cannot change at this time, but at {edges[nearest]:.15g}. Give its Control such switches."
            raise self.table.error(row, self.columns["time"], text)
        return rules.slices[name].start + nearest

    def _from_details(self, row: int, values: Array) -> None:
        """Copy into `values` the controls that a dose's details state, as in `with lag = 0.5`."""
        start = self.problem.model.t0
        time = np.nan_to_num(self.numbers[row, 0], nan=start)
        time += 1e-8 * abs(time - start) + rounding_error(time)  # a dose at a switch takes the new value
        for name in (name for name in self.hidden if name not in self.problem.covariates):
            pattern = rf"(?:^|; )with {re.escape(name)} = (-?\d{{1,20}}(?:\.\d+)?(?:e[+-]?\d\d?)?)(?=;|$)"
            if found := re.search(pattern, str(self.details[row]).strip()):
                values[self._in_force(name, time)] = float(found[1])

    def _check(self, values: Array) -> None:
        """The doses and the preparation must be the ones that the model gives under these controls."""
        doses = [dose_step(self.problem, values, dose, self.hidden, {}) for dose in regimens(self.problem, values)]
        expected = [*doses, *(step for step in preparation(self.problem, values, self.hidden) if step.item)]
        numbers = np.array([_numbers(step) for step in expected]).reshape(-1, 3)
        keys, unmet = (
            [(step.action == "dose", step.item, _regimen(step.details)) for step in expected],
            np.ones(len(expected), dtype=bool),
        )
        for row, item in enumerate(self.items):
            if self.is_early[row]:
                self._setting(row)
            if self.is_dose[row] or self.is_early[row]:
                close = np.isclose(numbers, self.numbers[row], rtol=_CLOSE, atol=0, equal_nan=True)
                if not np.isnan(self.numbers[row, 0]):
                    close[:, 0] = same_time(self.numbers[row, 0], numbers[:, 0], self.problem.setting)
                same, key = close.all(axis=1), (self.is_dose[row], item, _regimen(str(self.details[row])))
                if not len(found := [j for j in np.flatnonzero(same & unmet) if keys[j] == key]):
                    raise self.table.error(
                        row,
                        self.columns["action"],
                        "the model has no such step. If it differed from the plan, change the model to match or, "
                        "for a designed dose, also the control in its details.",
                    )
                unmet[found[0]] = False
        for step in (expected[index] for index in np.flatnonzero(unmet)):
            raise InputError(
                f"{self.table.origin} lacks the model's step {step.action!r} for {step.item!r} at the time "
                f"{step.time}. Add the row, or change the model to match."
            )


def _regimen(details: str) -> tuple[str, ...]:
    """The interval and the number of doses that a row's details state, and whether they are at steady state."""
    found = re.match(
        r"every (\d[\d.e+-]{0,20})[^,;]{0,99}(?:, (\d{1,9}) doses in all)?(; at steady state)?", details.strip()
    )
    return found.groups("") if found else ()


def _says(cell: Any, wanted: float | str) -> bool:
    """Whether a cell holds this text, or this number up to a spreadsheet's rounding."""
    if isinstance(wanted, str):
        return fold(tidy(cell)) == fold(wanted)
    return bool(np.isclose(interpretations(cell), wanted, rtol=_CLOSE, atol=0).any())


def _numbers(step: Step) -> list[float]:
    return [np.nan if isinstance(cell, str) else cell for cell in (step.time, step.setting, step.duration or 0.0)]
