"""Many subjects with their measured values, as one batch of lanes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyoed.arrays import Array, Indices, Mask
from pyoed.numerics.deadline import Deadline
from pyoed.probability.noise import Noise, natural
from pyoed.problem.subjects import Subjects
from pyoed.simulation.forward_model import HUGE
from pyoed.simulation.simulator import Simulator
from pyoed.size_limits import check_size
from pyoed.spec.batch import Batch
from pyoed.spec.timeline import Timeline

if TYPE_CHECKING:
    from pyoed.simulation.systems import Systems
    from pyoed.spec.system import System

_UNREAD = 0.5  # stands for a reading that was not taken; every noise family has a density there
_TANGENTS: "WeakKeyDictionary[Systems, System]" = WeakKeyDictionary()


class ElementaryDesign(NamedTuple):
    """The controls and the readings of one subject (Mentré, Mallet and Baccar 1997)."""

    timeline: Timeline
    controls: Array
    time: Indices  # [readings], among those of the timeline
    column: Indices  # [readings]

    @classmethod
    def counted(cls, simulator: Simulator, controls: Array, times: Array, counts: Array) -> "ElementaryDesign":
        """The design with `counts` [times, columns] readings."""
        read = np.flatnonzero(counts.any(axis=1))
        taken = np.repeat(np.arange(counts[read].size), counts[read].ravel().astype(int))
        return cls(simulator.timeline(times[read]), controls, *np.divmod(taken, counts.shape[1]))


class Rows:
    """Elementary designs on one simulator of subjects, aligned so that row r is the same channel in all.

    Attributes:
        channel: [rows].
        reading: [designs, rows], the one of its readings that a row belongs to; -1 where the design has too few.
        noise: that of the rows.
    """

    def __init__(self, simulator: Simulator, designs: Sequence[ElementaryDesign]) -> None:
        self.simulator, self.designs, sensor = simulator, designs, simulator.problem.noise.sensor
        columns = np.arange(sensor.max() + 1)
        most = np.max([np.bincount(each.column, minlength=len(columns)) for each in designs], axis=0)
        place, self.channel = np.nonzero(np.repeat(columns, most)[:, None] == sensor)
        check_size("stored readings", len(designs) * len(place), "Fit the few subjects with many readings apart.")
        reading = np.full((len(designs), most.sum()), -1)
        for own, design in zip(reading, designs, strict=True):
            order = np.argsort(design.column, kind="stable")
            column = design.column[order]
            own[(np.cumsum(most) - most)[column] + np.arange(len(order)) - np.searchsorted(column, column)] = order
        self.reading: Indices = reading[:, place]
        self.noise: Noise = simulator.problem.noise.take(self.channel)

    @cached_property
    def used(self) -> Mask:
        """The values of a subject that any equation uses."""
        equations = self.simulator.systems.calendar.calendars[0].setting.equations
        functions = (getattr(equations, each.name) for each in fields(equations))
        used = [equations.dependence(each, "p").any(axis=0) for each in functions if hasattr(each, "jac_sparsity")]
        return np.any(used, axis=0)

    @cached_property
    def correlated(self) -> list[tuple[str, Indices, Array]]:
        """For each sensor with a covariance: its name, its rows [readings, channels], and their mixing matrix."""
        noise, found = self.simulator.problem.noise, list[tuple[str, Indices, Array]]()
        for column, (name, sensor) in enumerate(self.simulator.problem.columns):
            if sensor.covariance is not None:
                own = np.flatnonzero(noise.sensor == column)
                places = np.flatnonzero(self.noise.sensor == column).reshape(-1, len(own))
                found.append((name, places, noise.mixing[np.ix_(own, own)]))
        return found

    def outputs(self, levels: Array) -> Array:
        """Readings or values [subjects, rows], in the user's units."""
        levels = levels.copy()
        for _, places, mixing in self.correlated:
            levels[:, places] = levels[:, places] @ mixing.T
        return natural(levels, self.noise.logarithmic)

    def _system(self, slopes: bool) -> "System":
        """The sensitivity system is without the weights of the noise, since scores need the plain derivatives."""
        from pyoed.spec.system import tangent  # CasADi loads with the first simulation

        systems = self.simulator.systems
        if slopes and systems not in _TANGENTS:
            _TANGENTS[systems] = tangent(systems.plain)
        return _TANGENTS[systems] if slopes else systems.plain

    def readings(self, number: int, lanes: Array, moving: Indices, strict: bool = False) -> Array:
        """[1 + moving, rows, lanes] of one design: the readings, then their derivatives in the `moving` values."""
        simulator, design, steps = self.simulator, self.designs[number], self.simulator.scales
        parameters = np.empty((len(lanes), 1 + len(moving), len(steps)))
        parameters[:, 0], parameters[:, 1:] = lanes, np.diag(steps)[moving]
        batch = Batch(
            self._system(len(moving) > 0), design.timeline, parameters.reshape(len(lanes), -1), simulator.rtol
        )
        found = simulator.propagate(batch, design.controls, strict=strict)
        found = found.reshape(len(found), 1 + len(moving), -1, len(lanes))
        found = found[design.time[self.reading[number]], :, self.channel]
        found[:, 1:] /= steps[moving, None]
        return found.swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects whose likelihoods are computed together.

    Attributes:
        design_of: [subjects], into the designs of `rows`.
        values: [subjects, rows] as the channels hold them; NaN where a subject has no such reading.
        offsets: [subjects, covariates], as `Subjects.values` takes them.
        unknown: the mask of the population's parameters in which derivatives are wanted.
    """

    subjects: Subjects
    rows: Rows
    design_of: Indices
    values: Array
    offsets: Array
    unknown: Mask
    deadline: Deadline

    @classmethod
    def planned(
        cls, subjects: Subjects, rows: Rows, design_of: Indices, offsets: Array, unknown: Mask, deadline: Deadline
    ) -> "Cohort":
        """Subjects whose values are zeros, until `sampled` gives them some."""
        check_size("stored readings", len(design_of) * len(rows.channel), "Use fewer subjects or readings.")
        return cls(
            subjects, rows, design_of, np.where(rows.reading < 0, np.nan, 0)[design_of], offsets, unknown, deadline
        )

    @property
    def noise(self) -> Noise:
        return self.rows.noise

    def __len__(self) -> int:
        return len(self.values)

    def take(self, who: Indices | Mask | slice) -> "Cohort":
        return replace(self, design_of=self.design_of[who], values=self.values[who], offsets=self.offsets[who])

    def sampled(self, points: Array, normals: Array, uniforms: Array) -> "Cohort":
        """With values simulated from the effects' `normals` and the noise's `uniforms`; inf where the model fails."""
        rows = self.predict(self.subjects.from_normals(points, normals, self.offsets)[:, None])[:, 0]
        failed = np.isnan(rows).any(axis=1, keepdims=True)
        values = np.where(failed, np.inf, self.noise.sample(np.where(failed, _UNREAD, rows), uniforms))
        return replace(self, values=np.where(np.isnan(self.values), np.nan, values))

    @cached_property
    def moving(self) -> Indices:
        """The values of a subject that a random effect or an unknown parameter moves, and that act on something."""
        moved: Any = self.subjects.incidence.any(axis=1)
        moved[: len(self.subjects.source)] |= self.unknown[self.subjects.source]
        return np.flatnonzero(moved & self.rows.used)

    def predict(self, lanes: Array, strict: bool = False) -> Array:
        """The readings [subjects, nodes, rows] at `lanes` [subjects, nodes, values]. A failure raises, or is NaN."""
        return self._readings(lanes, np.zeros(0, dtype=int), strict)[..., 0]

    def linearise(self, lanes: Array) -> tuple[Array, Array]:
        """`predict`, and its Jacobian [subjects, nodes, rows, moving]."""
        found = self._readings(lanes, self.moving)
        return found[..., 0], found[..., 1:]

    def _by_design(self) -> Iterator[tuple[int, Indices]]:
        order = np.argsort(self.design_of, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(self.design_of[order])) + 1):
            self.deadline.check()
            yield self.design_of[own[0]], own

    def _readings(self, lanes: Array, moving: Indices, strict: bool = False) -> Array:
        """A view of an array whose last axes are the subjects and nodes, along which NumPy's loops are then long."""
        found: Array = np.empty((1 + len(moving), self.values.shape[1], *lanes.shape[:2]))
        for number, own in self._by_design() if found.size else ():
            part = self.rows.readings(number, lanes[own].reshape(-1, lanes.shape[2]), moving, strict)
            found[:, :, own if len(own) < len(lanes) else slice(None)] = part.reshape(*part.shape[:2], len(own), -1)
        found[0][np.abs(found[0]) > HUGE] = np.nan
        unread: Mask = np.isnan(self.values).T
        found[0, unread], found[1:, unread] = _UNREAD, 0
        return found.transpose(2, 3, 1, 0)
