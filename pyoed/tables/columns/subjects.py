"""What a table says of each subject beside its readings: its label, its covariates, and its dose records."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyoed.arrays import Array, Indices
from pyoed.errors import InputError
from pyoed.tables.cells.dates import SECONDS
from pyoed.tables.cells.names import Names, fold
from pyoed.tables.cells.values import is_missing, is_numeric
from pyoed.tables.columns.experiments import REPEAT
from pyoed.tables.columns.groups import labels, names_subjects
from pyoed.tables.columns.nonmem import ADDITIONAL, AMOUNT, EVENT, INTERVAL, as_codes, codes, marks_doses
from pyoed.tables.columns.numbers import require
from pyoed.tables.columns.times import Times
from pyoed.tables.options import Options
from pyoed.tables.table import Column, Table

_KEYS = {
    "event": EVENT,
    "amount": AMOUNT,
    "additional": ADDITIONAL,
    "interval": INTERVAL,
    "rate": ("rate",),
    "duration": ("tinf", "dur"),
    "steady": ("ss",),
    "route": ("adm",),
    "state": ("cmt",),
}
_MOST_ADDITIONAL = 20_000
_HOUR = 3600.0


class SubjectRecords:
    """Filled by `take`. All arrays are [records], in the table's order, and `table.places` points into them.

    Attributes:
        table: the records, for messages that point at one.
        subject: numbers from 0. `labels` and `experiments` are those of each.
        period: numbers from 0. A subject's next period begins at a reset, or at a dose at the steady state.
        is_reset: whether the record opens its period in that way. Only troughs of that period precede it.
        controls: by the name of a control, the values of its column; NaN where there is none.
        doses: None for a table without dose records. Else `amount`, `duration` (NaN for the model's own),
            `additional`, `interval` and `steady`, indexed by record.
        columns: those of the dose records, by their role.
    """

    def __init__(self, known: Names, controls: Sequence[str], options: Options) -> None:
        self._known, self._names, self._options = known, Names(controls), options
        self.doses: pd.DataFrame | None = None

    def take(self, table: Table, time: Column, others: Sequence[Column]) -> None:
        """Read the records. The periods go to `table.runs`, and the columns of subjects and controls are removed."""
        label = self._subject_column(table, others)
        free = [each for each in others if each in table.columns]
        roles = {role: own[0] for role, keys in _KEYS.items() if (own := [each for each in free if each.key in keys])}
        if "amount" not in roles:  # without dose records, a heading such as `rate` may be a control's
            roles = {role: each for role, each in roles.items() if role == "event"}
            if not roles and marks_doses(table) and (column := self._dose_column(table, free)):
                roles["amount"] = column
        named = self._control_columns(table, [each for each in free if each not in roles.values()])
        self.columns, self.time = {role: replace(each) for role, each in roles.items()}, replace(time)
        self.table = replace(table, columns=[replace(each) for each in table.columns], remarks=[])
        numeric: list[str] = [role for role in ("amount", "interval", "rate", "duration") if role in roles]
        clock = Times(self.table, self.time, self._options)
        self.times, *numbers = clock.read([*named.values(), *(roles[role] for role in numeric)])
        self.controls = dict(zip(named, numbers, strict=False))
        self._number_subjects(table, label)
        self.period, self.is_reset = self.subject, np.zeros(len(self.times), dtype=bool)
        if "amount" in roles:
            given = dict(zip(numeric, numbers[len(named) :], strict=True))
            for role in numeric[1:]:
                factor = self._unit(roles[role], clock) ** (-1 if role == "rate" else 1)
                given[role] = np.where(given[role] > 0, given[role] * factor, given[role])
            self._read_doses(given)
        else:
            events, is_skipped = as_codes(table, roles.get("event")), any(each.key in AMOUNT for each in table.skipped)
            if (events > 2).any() or ((events == 1).any() and not is_skipped):
                text = "there are doses or resets, but no column 'AMT'. Rename one, as in columns={'DOSE': 'AMT'}."
                raise table.error(None, roles["event"], text)
        table.columns = [each for each in table.columns if each not in named.values()]
        table.experiment = table.experiment or Column("", 0, np.full(len(table.rows), "", dtype=object))
        table.runs, table.places = [Column("", 0, self.period)], Column("", 0, np.arange(len(table.rows)))

    def recorded_columns(self, table: Table) -> list[Column]:
        """Add a column for each covariate in a protocol's `record` rows. A row's setting holds for its own run."""
        columns, found = {column.key: column for column in table.columns}, dict[str, Column]()
        if not {"action", "item", "setting"} <= columns.keys():
            return []
        setting = columns["setting"]
        for row in (row for row, action in enumerate(columns["action"].cells) if fold(action) == "record"):
            name = table.name(row, columns["item"], "control", self._names)
            if is_missing(setting.cells[row]):
                raise table.error(row, setting, f"this subject's {name!r} is missing. Fill it in.")
            if name not in found:
                found[name] = Column(name, setting.position, np.full(len(table.rows), None, dtype=object))
            found[name].cells[row] = setting.cells[row]
        runs = [table.experiments, *([np.array(labels(columns[REPEAT]), dtype=str)] if REPEAT in columns else [])]
        for column in found.values():
            source = (
                pd.Series(np.where(pd.isna(column.cells), np.nan, np.arange(len(table.rows)))).groupby(runs).ffill()
            )
            column.cells = np.append(column.cells, "")[source.fillna(-1).to_numpy(int)]
        table.columns += found.values()
        return list(found.values())

    def _dose_column(self, table: Table, free: Sequence[Column]) -> Column | None:
        """A column `DOSE` whose amounts stand in rows without a value. Else its zeros are a placebo group's."""
        keys = ("dv", "y", "value", "observation", "conc", "concentration")
        values = [each for each in table.columns if each.key in keys or self._known.heading_matches(each.heading)]
        dose = next((each for each in free if each.key == "dose"), None)
        return None if any(as_codes(table, each)[as_codes(table, dose) > 0].any() for each in values) else dose

    def _subject_column(self, table: Table, others: Sequence[Column]) -> Column:
        found = [each for each in others if each in table.columns and (names_subjects(each) or each.key == REPEAT)]
        found = sorted(found, key=lambda each: (each.key != "subject", each.key != "id", each.key == REPEAT))
        if not (found := [each for each in table.runs if names_subjects(each)] or found):
            raise InputError(
                f"{table.origin} has no column 'subject' or 'ID', which a population needs. Add one, or rename one, "
                "as in columns={'Batch': 'subject'}. Give fit the file itself: read_measurements drops the subjects."
            )
        table.columns = [each for each in table.columns if each is not found[0]]
        return found[0]

    def _control_columns(self, table: Table, columns: Sequence[Column]) -> dict[str, Column]:
        found: dict[str, Column] = {}
        for column in (each for each in columns if self._names.heading_matches(each.heading)):
            if found.setdefault(name := table.name(None, column, "control", self._names), column) is not column:
                raise table.error(None, column, f"column {found[name].position} is {name!r} too. Remove one.")
        return found

    def _number_subjects(self, table: Table, column: Column) -> None:
        own = labels(column)
        for row in (row for row, label in enumerate(own) if label is None or is_missing(label)):
            raise table.error(row, column, "the subject's label is missing. Fill it in.")
        if any(map(is_missing, column.cells)):
            table.remarks.append(f"Took each blank cell in column {column} for the label above it.")
        self.subject, pairs = pd.MultiIndex.from_arrays([table.experiments, own]).factorize()
        self.experiments, self.labels = (list(pairs.get_level_values(level)) for level in (0, 1))
        if len(set(self.labels)) < len(self.labels) and column.key != REPEAT:
            table.remarks.append(f"Took equal labels in column {column}, in different experiments, for other subjects.")

    def _unit(self, column: Column, clock: Times) -> float:
        """The model's units of time in one of the column's: its heading's, else that of the times, else hours."""
        is_clock = not all(is_numeric(cell) or is_missing(cell) for cell in self.time.cells)
        stated = SECONDS.get(fold(column.unit).rpartition("/")[2].strip()) or SECONDS.get(clock.stated)
        seconds = stated or (_HOUR if is_clock else None)
        return seconds / clock.unit if seconds and clock.unit else 1.0

    def _read_doses(self, given: dict[str, Array]) -> None:
        zeros, amount, table = np.zeros(len(self.times)), given["amount"], self.table
        event, more, steady = (
            codes(table, self.columns[role]) if role in self.columns else zeros
            for role in ("event", "additional", "steady")
        )
        event = event if "event" in self.columns else 1.0 * (amount > 0)
        dosed = np.isin(event, (1, 4))
        interval, rate, duration = (np.nan_to_num(given.get(role, zeros)) for role in ("interval", "rate", "duration"))
        more, steady, rate, duration = (each * dosed for each in (more, steady, rate, duration))
        faults = [
            (~np.isin(event, range(5)), "event", "write 0 (a reading), 1 (a dose), 2 (other), 3 (a reset) or 4."),
            (amount < 0, "amount", "an amount cannot be negative."),
            (dosed & np.isnan(amount), "amount", "the amount of this dose is missing. Fill it in."),
            (~dosed & (amount > 0), "event", "this row has an amount, but is no dose. Write 1, or drop the amount."),
            (~np.isin(more, range(_MOST_ADDITIONAL)), "additional", f"give a whole number below {_MOST_ADDITIONAL:,}."),
            (~np.isin(steady, (0, 1)), "steady", "only 0 and 1 are read. Write the doses out, with ADDL and II."),
            ((steady > 0) & (amount == 0) & (rate != 0), "rate", "write an endless infusion as doses of RATE × II."),
            ((more + steady > 0) & (interval <= 0), "interval", "a repeated dose needs its interval, in 'II'."),
            ((rate < 0) & ~np.isin(rate, (-1, -2)), "rate", "a rate is positive, 0, or -1 or -2 for the model's."),
            (duration < 0, "duration", "a duration cannot be negative."),
            ((rate != 0) & (duration > 0), "duration", "this dose has a rate too. Keep one of the two."),
        ]
        for wrong, role, text in (each for each in faults if each[0].any()):
            raise table.error(int(wrong.argmax()), self.columns.get(role, self.columns["amount"]), text)
        if not (dosed & (amount > 0)).any():
            column = self.columns["amount"]
            raise table.error(None, column, f"no row has a dose. For the model's, pass columns={{{column}: None}}.")
        self.is_reset = (event > 2) | (steady > 0)
        require(table, self.time, np.where(np.isinf(self.times), np.nan, self.times), "time")
        turn = pd.Series(self.is_reset).groupby(self.subject).cumsum()
        # A sample that no dose precedes, at the time of a first record with SS, is a trough at that steady state.
        opens = pd.Series(np.where((turn == 1) & (steady > 0) & (event == 1), self.times, np.nan)).groupby(self.subject)
        is_undosed = pd.Series(dosed).groupby(self.subject).cumsum() == 0
        turn += (turn == 0) & is_undosed & (self.times == opens.transform("first"))
        self.period = pd.MultiIndex.from_arrays([self.subject, turn]).factorize()[0]
        for row in np.flatnonzero(pd.Series(self.times).groupby(self.period).diff() < 0)[:1]:
            raise table.error(
                row,
                self.time,
                "this subject's time runs backwards. Sort its records by time, or begin a new period with EVID 4, or "
                "give another subject a label of its own.",
            )
        lasting = np.where(rate > 0, amount / np.where(rate > 0, rate, 1), np.where(rate < 0, np.nan, duration))
        lasting = lasting if given.keys() & {"rate", "duration"} else zeros + np.nan
        self.asks_duration: Indices = np.flatnonzero(rate < 0)
        found = {"amount": amount, "duration": lasting, "additional": more, "interval": interval, "steady": steady}
        self.doses = pd.DataFrame(found)[dosed]
