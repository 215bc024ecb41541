"""A population's data from a table: each subject's readings, with its own doses, covariates and times."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed.arrays import Array, Indices, Mask
from pyoed.errors import InputError
from pyoed.formats.measurements import checked_measurements
from pyoed.formats.readings import TROUGH_LEAD, checked_problem, restored
from pyoed.messages import listed
from pyoed.population.dose_slots import TIME, Route
from pyoed.population.histories import Period
from pyoed.problem.control_values import ControlValues
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.time_tolerance import time_tolerance
from pyoed.size_limits import check_size
from pyoed.tables.cells.names import Names
from pyoed.tables.cells.values import is_missing
from pyoed.tables.columns.groups import as_label
from pyoed.tables.columns.subjects import SubjectRecords
from pyoed.tables.options import Options
from pyoed.tables.sources.loading import Source
from pyoed.tables.table import Table


class SubjectData(NamedTuple):
    """Subjects are numbered from 0. One without readings is left out."""

    readings: pd.DataFrame  # a row for each value, as `read_measurements` gives them, after the column `subject`
    subject: Indices  # [values]
    reading: Indices  # [values]: among those of its subject's periods, one after another
    channel: Indices  # [values]
    labels: pd.DataFrame  # [subjects]: `subject` and, if the problem has some, `experiment`
    histories: list[list[Period]]
    offsets: Array  # [subjects, covariates]
    routes: dict[int, Route]  # by the place of a dose in the model; empty unless the table gives the doses


def read_subjects(source: Source, problem: Problem, design: Design | None, **options: Any) -> SubjectData:
    """`options` are those of `read_measurements`. The `design` has the controls for which the table has no column."""
    records = SubjectRecords(Names(checked_problem(problem).channels), problem.model.controls, Options(**options))
    frame, table = checked_measurements(source, problem, Options(**options), records)
    assert table.places is not None
    place = table.places.cells[frame.index]
    reader = _Reader(problem, design, records, table)
    column, channel = reader.channels(frame)
    copy = frame.get("replicate", frame.groupby([records.period[place], "time", "sensor"]).cumcount())
    keys = np.column_stack([records.subject[place], records.period[place], reader.times(place), column, copy])
    keys, reading = np.unique(keys, axis=0, return_inverse=True)
    kept, first, subject = np.unique(keys[:, 0].astype(int), return_index=True, return_inverse=True)
    histories, offsets = zip(*map(reader.history, np.split(keys, first[1:])), strict=True)
    labels = pd.DataFrame({"experiment": records.experiments, "subject": records.labels})
    if len(unread := labels["subject"].drop(kept)):
        table.remarks.append(f"Left out {len(unread)} subject(s) without readings: {listed(unread[:8])}.")
    if labels["subject"].str.fullmatch(r"0|[1-9]\d{0,14}").all():
        labels["subject"] = labels["subject"].astype(int)
    labels = labels.drop(columns=[] if problem.experiment_set.names else "experiment")
    readings = pd.concat([labels.iloc[records.subject[place]].set_axis(frame.index), frame], axis=1)
    table.warn()
    subject, labels = subject[reading := reading.ravel()], labels.iloc[kept].reset_index(drop=True)
    numbers = subject, reading - first[subject], channel
    return SubjectData(
        readings.reset_index(drop=True), *numbers, labels, [*histories], np.array(offsets), reader.routes
    )


class _Reader:
    def __init__(self, problem: Problem, design: Design | None, records: SubjectRecords, table: Table) -> None:
        self.problem, self.records, self.table, groups = problem, records, table, problem.experiment_set
        self.group = groups.numbers(records.experiments) if groups.names else np.zeros(len(records.labels), int)
        self.moments = records.times.copy()
        for number in np.unique(self.group):
            own = (self.group[records.subject] == number) & ~np.isnan(self.moments)
            self.moments[own] = restored(self.moments[own], groups.experiments[number].times, groups.settings[number])
        for row in np.flatnonzero(self.moments < problem.model.t0)[:1]:
            text = f"the time lies before the start, t = {problem.model.t0:.15g}. Shift the clock, or the model's t0."
            raise records.table.error(row, records.time, text)
        self._check_occasions()
        self.routes: dict[int, Route] = {}
        self.doses, self.order = self._single_doses()
        self.of_period = pd.Series(records.period).groupby(records.period).indices
        self.of_subject = pd.Series(records.subject).groupby(records.subject).indices
        self.doses_of = pd.Series(self.order).groupby(records.period[self.order.astype(int)]).indices
        self.planned = {number: self._planned(design, number) for number in np.unique(self.group)}

    def _check_occasions(self) -> None:
        """Occasions go by the clock, so periods that each start it anew would share their effects."""
        records, effects = self.records, self.problem.effects.effects
        if redrawn := list(dict.fromkeys(each.parameter for each in effects if each.random.occasions)):
            is_earlier = pd.Series(self.moments).groupby(records.subject).diff() < 0
            for row in np.flatnonzero(is_earlier & pd.Series(records.period).groupby(records.subject).diff().gt(0))[:1]:
                raise records.table.error(
                    row,
                    records.time,
                    f"this subject's time starts anew, but the occasions of {listed(redrawn)} go by the time. Let it "
                    "run on over the periods, so that each begins at one of the times in Random(occasions=).",
                )

    def channels(self, frame: pd.DataFrame) -> tuple[Indices, Indices]:
        """The column and the channel of each value."""
        groups, noise = self.problem.experiment_set, self.problem.noise
        found: dict[tuple[str, str], tuple[int, Any]] = {}
        for experiment, places in zip(groups.experiments, groups.single_places, strict=True):
            for name, column in places.items():
                own = np.flatnonzero((noise.sensor == column) & ~noise.is_scale)
                pairs = zip(experiment.sensors[name].labels(name), own, strict=True)
                found |= {(experiment.name, label): (column, channel) for label, channel in pairs}
        keys = list(zip(self.table.experiments[frame.index], frame["sensor"], strict=True))
        for row, key in ((row, key) for row, key in zip(frame.index, keys, strict=True) if key not in found):
            raise InputError(
                f"{self.table.origin}, {self.table.row_list([row])}: experiment {key[0]!r} has no sensor {key[1]!r}. "
                "Check the row, or give that Experiment the sensor."
            )
        return tuple(np.array([found[key] for key in keys]).T)

    def _single_doses(self) -> tuple[Array, Array]:
        """Each dose as `dose_slots` has them, and its record; that plus a half for one that ADDL implies."""
        records = self.records
        if (doses := records.doses) is None:
            return np.empty((0, 4)), np.empty(0)
        counts, route = doses["additional"].to_numpy(int) + 1, self._routes(doses.index.to_numpy())
        check_size("dose records", counts.sum(), "Write a long run-in as a steady state, with SS.")
        row = np.repeat(np.arange(len(doses)), counts)
        turn, record = np.arange(len(row)) - (np.cumsum(counts) - counts)[row], doses.index.to_numpy()[row]
        times = self.moments[record] + turn * doses["interval"].to_numpy()[row]
        return np.column_stack([route[row], times, doses[["amount", "duration"]].to_numpy()[row]]), record + (
            turn > 0
        ) / 2

    def _routes(self, rows: Indices) -> Indices:
        """The model's dose that each dose record follows."""
        records, model = self.records, self.problem.model
        role = next((role for role in ("route", "state") if role in records.columns), "amount")
        column, states, known = records.columns[role], list(model.states), dict[str, int]()
        cells = ["0" if role == "amount" or is_missing(cell) else as_label(cell) for cell in column.cells[rows]]
        if not model.doses:
            raise records.table.error(
                None,
                records.columns["amount"],
                "the table gives doses, but the model has no Dose that says where they go. Give it one, as in "
                f"doses=[pyoed.Dose({states[0]!r}, 0, 'dose')], in place of any dose in its initial values. Or keep "
                f"the model's own dosing, with columns={{{records.columns['amount']}: None}}.",
            )
        for label, row in dict(zip(cells[::-1], rows[::-1], strict=True)).items():
            number = int(label) if label.isascii() and label.isdigit() and len(label) < 9 else -1
            meant = states[number - 1 : number] if number > 0 else Names(states).matches(label)
            fitting = [k for k, dose in enumerate(model.doses) if number == 0 or dose.state in meant]
            fitting = list(range(len(model.doses)))[number - 1 : number] if role == "route" and number > 0 else fitting
            found = {k: Route(self.problem, k) for k in fitting}
            if len({(each.state, each.terms.serialize()) for each in found.values()}) != 1:
                dosed = ", ".join(f"{dose.state!r} (state {states.index(dose.state) + 1})" for dose in model.doses[:8])
                raise records.table.error(
                    row,
                    column,
                    f"this dose fits {'several' if found else 'none'} of the model's, which go into {dosed}. Give the "
                    "state's number or name in a column 'CMT', or the number of the Dose, from 1, in a column 'ADM'.",
                )
            known[label], self.routes[fitting[0]] = fitting[0], found[fitting[0]]
        route = np.array([known[label] for label in cells])
        for number, each in self.routes.items():
            for row in np.intersect1d(rows[route == number], records.asks_duration)[: not each.lasts]:
                text = f"the model's dose into {each.state!r} has no duration. Give it one, or give the rate."
                raise records.table.error(row, records.columns["rate"], text)
            if each.is_replaced:
                self.table.remarks.append(f"Took the recorded amounts for all that enters {each.state!r}.")
        return route

    def times(self, place: Indices) -> Array:
        """The times of these records. A trough, which precedes a dose at the same time, is moved to just before."""
        times, period = self.moments[place], self.records.period[place]
        moved: Mask = np.zeros(len(times), dtype=bool)
        for number, own in pd.Series(period).groupby(period).indices.items() if self.routes else ():
            if (doses := self.doses_of.get(number)) is not None:
                order = np.where(self.order[doses] % 1, np.inf, self.order[doses])
                doses = np.array(sorted(zip(self.doses[doses, TIME], order, strict=True)))
                slack = time_tolerance(times[own], self.problem.model.t0)
                last = np.maximum(np.searchsorted(doses[:, 0], times[own] + slack, "right") - 1, 0)
                moved[own] = (np.abs(doses[last, 0] - times[own]) <= slack) & (doses[last, 1] > place[own])
        span = max(self.problem.setting.span, np.ptp(times[np.isfinite(times)]) if moved.any() else 0)
        return np.where(moved, times - TROUGH_LEAD * span - 4e-14 * np.abs(np.where(moved, times, 0)), times)

    def _planned(self, design: Design | None, number: int) -> Mapping[str, tuple[Array, Array]]:
        """The times and the values of an experiment's controls, as the design or else the problem fixes them."""
        problem, groups = self.problem, self.problem.experiment_set
        setting, name = groups.settings[number], groups.experiments[number].name
        stated = {} if design is None else groups.matched(design).controls
        stated = stated.get(name, {}) if groups.names else stated
        equations, open_ones = problem.equations, dict[str, float]()
        acting = [equations.rate, equations.initial, equations.output, equations.conditions, equations.effects]
        needed = np.any([equations.dependence(each, "u").any(axis=0) for each in acting], axis=0)
        for function, argument in [(each.terms, 0) for each in self.routes.values()] or [(equations.doses, 2)]:
            needed |= np.array(function.jac_sparsity(0, argument), dtype=bool).any(axis=0)
        for control, is_needed in zip(problem.model.controls, needed, strict=True):
            own = setting.controls[control]
            is_open = control not in stated and not np.array_equal(*own.bounds())
            if is_needed and control not in self.records.controls and (is_open or hasattr(own, "distribution")):
                way = "pass the design that was run" if is_open else "fix it in the problem"
                raise InputError(
                    f"{self.table.origin} has no column {control!r}, which the model needs for each subject. Add it, "
                    f"rename one as in columns={{'WT': {control!r}}}, or {way}."
                )
            open_ones |= {control: own.high} if is_open else {}
        known, rules = ControlValues(stated), setting.control_rules
        flat = setting.control_vector(ControlValues(open_ones | known, known.switches, known.ramps))
        values = {control: flat[rules.slices[control]] for control in problem.model.controls}
        return {control: (rules.edges_under(control, flat)[: len(own)], own) for control, own in values.items()}

    def history(self, keys: Array) -> tuple[list[Period], Array]:
        """From the rows [subject, period, time, column] of a subject's readings: its periods, and its offsets.

        A covariate that stays constant becomes an offset, so that subjects who differ only in such share a design.
        """
        records, subject, covariates = self.records, int(keys[0, 0]), self.problem.covariates
        numbers, first = np.unique(keys[:, 1].astype(int), return_index=True)
        planned, offsets, periods = dict(self.planned[self.group[subject]]), np.zeros(len(covariates)), []
        rows, recorded = self.of_subject[subject], {}
        for name, values in records.controls.items():
            if len(given := values[rows][~np.isnan(values[rows])]) == 0:
                raise InputError(
                    f"{self.table.origin}: subject {records.labels[subject]!r} has no value of {name!r}. Fill it in."
                )
            if name in covariates and not np.ptp(given):
                offsets[covariates.index(name)] = given[0] - planned[name][1][0]
            else:
                recorded[name] = given
        given_controls = self.problem.experiment_set.settings[self.group[subject]].controls
        ramps = [
            (place, *knot)
            for place, (name, course) in enumerate(planned.items())
            if given_controls[name].is_ramp and name not in recorded
            for knot in zip(*course, strict=True)
        ]
        knots = np.reshape(ramps, (-1, 3))
        for number, own in zip(numbers, np.split(keys, first[1:]), strict=True):
            places = self.of_period[number]
            for name, given in recorded.items():
                planned[name] = self._carried(records.controls[name], places, rows, given[0])
            edges = np.unique(np.concatenate([[self.problem.model.t0], *(each[0] for each in planned.values())]))
            table = [values[np.maximum(np.searchsorted(at, edges, "right") - 1, 0)] for at, values in planned.values()]
            head = places[records.is_reset[places].argmax()]
            start = self.moments[head] if records.is_reset[head] else self.problem.model.t0
            doses, every = self.doses[self.doses_of.get(number, [])], 0.0
            if records.doses is not None and records.is_reset[head] and head in records.doses.index:
                every = float(records.doses.at[head, "interval"] * records.doses.at[head, "steady"])
            doses = doses[doses[:, TIME] <= max(own[:, 2].max() + time_tolerance(own[:, 2].max(), start), start)]
            controls = np.reshape(table, (-1, len(edges))).T
            periods.append(
                Period(min(start, own[0, 2]), edges, controls, doses, every, own[:, 2], own[:, 3].astype(int), knots)
            )
        return periods, offsets

    def _carried(self, values: Array, places: Indices, rows: Indices, first: float) -> tuple[Array, Array]:
        """A column's steps in the period of the records `places`. Each value holds until the next, in time."""
        own = places[~np.isnan(values[places] + self.moments[places])]
        if not len(own):
            earlier = values[rows[rows < places[0]]]
            return np.array([self.problem.model.t0]), np.append(first, earlier[~np.isnan(earlier)])[-1:]
        own = own[np.argsort(self.moments[own], kind="stable")]
        own = own[np.append(True, np.diff(values[own]) != 0)]
        return np.append(self.problem.model.t0, self.moments[own[1:]]), values[own]
