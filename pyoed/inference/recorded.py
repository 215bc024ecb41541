"""A population that has been measured, as a cohort."""

import numpy as np

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.formats.subjects import SubjectData
from pyoed.inference.measured import as_levels
from pyoed.numerics.deadline import Deadline
from pyoed.population.cohort import Cohort, Rows
from pyoed.population.dose_slots import AMOUNT, ROUTE
from pyoed.population.histories import LONGEST_RUN_IN, Allowance, Period, history_rows
from pyoed.problem.problem import Problem
from pyoed.problem.subjects import subjects_of
from pyoed.simulation.scope import unknown_parameters

_SETTLED = 0.02  # of the noise: what a run-in of twice the length may still change
_MARGIN = 1.5, 4.0  # on the subjects' lags and durations: the least, and that which is provided


class Recorded:
    """The `cohort` of some data. Subjects with equal histories share a design.

    Attributes:
        row: [values], in the cohort's table of values.
        log_volume: what the whitening and the logarithms add to the log likelihood.
    """

    def __init__(self, problem: Problem, data: SubjectData, engine: str, deadline: Deadline) -> None:
        self.problem, self.data, self.engine, self.deadline = problem, data, engine, deadline
        distinct: dict[tuple[object, ...], tuple[int, list[Period]]] = {}
        keyed = ((tuple(period.key() for period in history), history) for history in data.histories)
        self.design_of = np.array([distinct.setdefault(key, (len(distinct), own))[0] for key, own in keyed])
        self.histories, self.allowance = [history for _, history in distinct.values()], Allowance()
        rows = self._rows(self.allowance)
        width = len(problem.noise.sensor)
        design, row = np.nonzero(rows.reading >= 0)
        places = np.zeros((len(rows.designs), (rows.reading.max() + 1) * width), dtype=np.int32)
        places[design, rows.reading[design, row] * width + rows.channel[row]] = row
        self.row = places[self.design_of[data.subject], data.reading * width + data.channel]
        self._drop_exact_zeros(rows)
        self.values, self.log_volume = self._values(rows)
        self.cohort = self._cohort(rows)

    def _rows(self, allowance: Allowance) -> Rows:
        return history_rows(self.problem, self.engine, self.histories, self.data.routes, allowance)

    def _cohort(self, rows: Rows) -> Cohort:
        subjects, unknown = subjects_of(self.problem), unknown_parameters(self.problem.ordered_prior)
        return Cohort(subjects, rows, self.design_of, self.values, self.data.offsets, unknown, self.deadline)

    def _drop_exact_zeros(self, rows: Rows) -> None:
        """Leave out the zeros that the model gives free of noise to the typical subject, as before the first dose."""
        data, subjects = self.data, subjects_of(self.problem)
        zero = ((data.readings["value"] == 0) & np.logical_not(data.readings.get("below", False))).to_numpy()
        if zero.any() and (rows.noise.logarithmic.any() or len(rows.noise.scaled)):
            blank = Cohort.planned(subjects, rows, self.design_of, data.offsets, np.zeros(0, bool), Deadline())
            lanes = subjects.values(self.problem.reference_point, np.zeros(len(subjects.effects)), data.offsets)
            readings = blank.predict(lanes[:, None])[:, 0]
            kept = ~(zero & (rows.noise.noiseless(readings) & (rows.outputs(readings) == 0))[data.subject, self.row])
            own = {name: getattr(data, name)[kept] for name in ("subject", "reading", "channel")}
            self.data, self.row = (
                data._replace(readings=data.readings[kept].reset_index(drop=True), **own),
                self.row[kept],
            )

    def _values(self, rows: Rows) -> tuple[Array, float]:
        data, values = self.data, np.full((len(self.design_of), len(rows.channel)), np.nan)
        values[data.subject, self.row], log_volume = as_levels(data.readings, self.problem.noise, data.channel)
        values[:, rows.noise.scaled + 1] = values[:, rows.noise.scaled]
        for name, places, mixing in rows.correlated:
            taken = ~np.isnan(values[:, places])
            for subject in np.flatnonzero((taken.any(axis=2) & ~taken.all(axis=2)).any(axis=1))[:1]:
                raise InputError(
                    f"A reading of {name!r} of subject {data.labels['subject'][subject]} lacks some of its outputs, "
                    "whose errors are correlated. Give them all, or leave that reading out."
                )
            values[:, places] = values[:, places] @ np.linalg.inv(mixing).T
            log_volume -= taken.all(axis=2).sum() * np.linalg.slogdet(mixing)[1]
        return values, log_volume

    def outputs(self, readings: Array) -> Array:
        """From the cohort's `readings` [subjects, rows], what the model gives for each value, in the user's units."""
        return self.cohort.rows.outputs(readings)[self.data.subject, self.row]

    def provide_for(self, lanes: Array) -> bool:
        """Lengthen the run-in and the doses' slots for subjects like `lanes` [subjects, nodes, values], if need be."""
        before, reach = self.allowance, self._reach(lanes)
        if _MARGIN[0] * reach > before.reach:
            self.allowance = before._replace(reach=_MARGIN[1] * reach)
            self.cohort = self._cohort(self._rows(self.allowance))
        readings = self.cohort.predict(lanes) if any(p.every for own in self.histories for p in own) else None
        while readings is not None:
            longer = self.allowance._replace(run_in=2 * self.allowance.run_in)
            if longer.run_in > LONGEST_RUN_IN:
                raise SimulationError(
                    f"The readings still change after a run-in of {LONGEST_RUN_IN // 2} doses, so the records with SS "
                    "have no steady state. Check the guess and the unit of II, or write the doses out with ADDL."
                )
            cohort = self._cohort(self._rows(longer))
            rough, readings = readings, cohort.predict(lanes)
            if not (np.abs(readings - rough) > _SETTLED * cohort.noise.scale(readings)).any():
                break
            self.allowance, self.cohort = longer, cohort
        return self.allowance != before

    def _reach(self, lanes: Array) -> float:
        """The longest lag and modelled duration, under each subject's first controls and its largest amount."""
        found, nodes, offsets = [0.0], lanes.shape[1], subjects_of(self.problem).model.offsets
        controls = np.array([history[0].controls[0] for history in self.histories])[self.design_of]
        controls[:, [self.problem.model.controls.index(name) for name in offsets]] += self.data.offsets
        doses = [np.vstack([period.doses for period in history]) for history in self.histories]
        for number, route in self.data.routes.items():
            amounts = np.array([own[own[:, ROUTE] == number, AMOUNT].max(initial=0) for own in doses])[self.design_of]
            found.append(
                route.reach(controls.repeat(nodes, axis=0), lanes.reshape(-1, lanes.shape[2]), amounts.repeat(nodes))
            )
        return max(found)
