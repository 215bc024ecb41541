"""What makes controls feasible: their bounds, steps, rates, totals and levels, and the order of their switches."""

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from pyoed.arrays import Array, Indices
from pyoed.checks import SLACK
from pyoed.errors import InputError
from pyoed.problem.control import Control, Underway
from pyoed.problem.time_tolerance import time_tolerance

_SHORTEST = 0.05  # of the mean interval: the default gap between movable switches


class ControlRules:
    """The rules on the flat control vector: `low <= controls <= high` and `matrix @ controls <= bound`.

    The vector holds the values of all controls, and then the edges of those that ramp or have movable switches.
    `doses` has the times, NaN where they are not fixed, of the doses whose amount each control is.

    Attributes:
        slices: where each control's values lie.
        timing: where the edges of each timed control lie. The first and the last are fixed.
        edges: each control's edges as stated. `edges_under` gives those of a design.
        gaps: the shortest interval of each control with movable switches.
        levels: the values that each control with levels may take.
        shares: for each control with a `max_total`, what a unit of each value adds to it. Of one experiment only.
    """

    def __init__(
        self, controls: Mapping[str, Control], start: float, horizon: float, doses: Mapping[str, Array]
    ) -> None:
        self.controls = dict(controls)
        self.edges = {name: control.edges(horizon, start) for name, control in controls.items()}
        for name, control in controls.items():
            if control.switches is not None and (control.switches >= horizon).any():
                raise InputError(f"Control {name!r} switches at or past the horizon, {horizon:g}. Drop those times.")
            if control.switches is not None and (control.switches <= start).any():
                raise InputError(f"The switches of control {name!r} must lie after {start:g}. List only the changes.")
        self.gaps = {name: self._gap(name) for name, control in controls.items() if control.movable}
        self.levels = {name: each.levels for name, each in controls.items() if each.levels is not None}
        timed = [name for name, control in controls.items() if control.is_timed]
        limits = [*(each.bounds() for each in controls.values()), *map(self._edge_bounds, timed)]
        ends = np.cumsum([0, *(len(low) for low, _ in limits)]).tolist()
        parts = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self.slices = dict(zip(controls, parts, strict=False))
        self.timing = dict(zip(timed, parts[len(controls) :], strict=True))
        self.low, self.high = np.concatenate([np.empty((2, 0)), *limits], axis=1)
        self._centre = (self.low + self.high) / 2  # moved below, to a point well inside every limit
        for name, part in self.timing.items():
            self._centre[part] = self.edges[name]
        self.labels: list[str] = []
        self.shares: dict[str, Array] = {}
        rows, bounds = [sparse.csr_array((0, len(self.low)))], []
        for name in controls:
            for what, matrix, bound in self._limits(name, doses[name]):
                rows.append(matrix)
                bounds += [bound] * matrix.shape[0]
                self.labels += [f"{what} of control {name!r}"] * matrix.shape[0]
        self.matrix = sparse.vstack(rows, format="csr")
        self.bound = np.array(bounds, dtype=float)
        for name, control in controls.items():
            if isinstance(control, Underway):
                self._resume(name, control)
        self.middle = self.repair(self._centre) if self.levels or self.gaps else self._centre

    def _resume(self, name: str, control: Underway) -> None:
        """Hold what is over, and lift the limits that bear on that alone: it cannot be mended."""
        own = np.zeros(len(self.low), dtype=bool)
        self._centre[self.slices[name]], own[self.slices[name]] = control.centre, True
        if name in self.timing:
            part, own[self.timing[name]] = self.timing[name], True
            self.low[part], self.high[part] = control.edge_bounds
        kept = (abs(self.matrix) @ own == 0) | (abs(self.matrix) @ (self.high > self.low) > 0)
        self.matrix, self.bound = self.matrix[np.flatnonzero(kept)], self.bound[kept]
        self.labels = list(compress(self.labels, kept))

    def _gap(self, name: str) -> float:
        widths, given = np.diff(self.edges[name]), self.controls[name].min_duration
        if (given or 0) > widths.mean() * (1 + SLACK):
            raise InputError(
                f"The {len(widths)} intervals of control {name!r} cannot each last min_duration={given:g} within "
                f"{widths.sum():g}. Lower it, or use fewer intervals."
            )
        return min(given, widths.mean()) if given else min(_SHORTEST * widths.mean(), widths.min())

    def _edge_bounds(self, name: str) -> tuple[Array, Array]:
        low, high = self.edges[name].copy(), self.edges[name].copy()
        if name in self.gaps:
            room = self.gaps[name] * np.arange(1, len(low) - 1)
            low[1:-1] = low[0] + room
            high[1:-1] = np.maximum(high[-1] - room[::-1], low[1:-1])
        return low, high

    def _limits(self, name: str, doses: Array) -> Iterator[tuple[str, Any, float]]:
        """A control's linear constraints: the argument that states each, its rows and their bound."""

        def entries(part: slice) -> Any:
            return sparse.eye_array(part.stop - part.start, len(self.low), k=part.start, format="csr")

        control, own = self.controls[name], entries(self.slices[name])
        steps = own[1:] - own[:-1]
        if control.max_step is not None and control.size > 1:
            yield "max_step", sparse.vstack([steps, -steps]), control.max_step
        if control.is_timed:
            widths = (edges := entries(self.timing[name]))[1:] - edges[:-1]
            if control.movable:
                yield "min_duration", -widths, -self.gaps[name]
            if (rate := control.max_rate) is not None:
                yield "max_rate", sparse.vstack([steps - rate * widths, -steps - rate * widths]), 0.0
        if control.max_total is not None:
            shares = self.shares[name] = self._shares(name, doses)
            level = control.max_total / shares.sum()
            if level < control.low - SLACK * abs(control.low):
                raise InputError(
                    f"Control {name!r} totals {control.low * shares.sum():g} even at its low bound, over "
                    f"max_total={control.max_total:g}. Raise max_total or lower the bound."
                )
            self._centre[self.slices[name]] = (control.low + np.clip(level, control.low, control.high)) / 2
            yield "max_total", sparse.csr_array(shares[None, :]) @ own, control.max_total

    @classmethod
    def joined(cls, parts: Mapping[str, "ControlRules"]) -> "ControlRules":
        """The rules on the concatenated control vectors of several experiments."""
        rules, each, offset = cls({}, 0, 1, {}), parts.values(), 0
        vectors = zip(*((part.low, part.high, part.middle, part._centre, part.bound) for part in each), strict=True)
        rules.low, rules.high, rules.middle, rules._centre, rules.bound = map(np.concatenate, vectors)
        rules.matrix = sparse.block_diag([part.matrix for part in each], format="csr")
        for name, part in parts.items():
            for table in ("slices", "timing", "controls", "edges", "gaps", "levels"):
                for control, own in getattr(part, table).items():
                    moved = slice(own.start + offset, own.stop + offset) if isinstance(own, slice) else own
                    getattr(rules, table)[f"{control} in {name!r}"] = moved
            rules.labels += part.labels
            offset += len(part.low)
        return rules

    @property
    def is_steered(self) -> bool:
        """Whether any control has room to move."""
        return bool(np.any(self.high > self.low))

    def edges_under(self, name: str, controls: Array) -> Array:
        """The start of each of a control's intervals under the flat `controls`, then the horizon."""
        return controls[self.timing[name]] if name in self.timing else self.edges[name]

    def broken(self, controls: Array) -> list[str]:
        """The rules that `controls` break, in words."""
        slack = SLACK * np.maximum(np.abs(self.low), np.abs(self.high))
        for name, part in self.timing.items():
            slack[part] = SLACK * np.ptp(self.edges[name]) + time_tolerance(self.high[part], self.low[part.start])
        outside = (controls < self.low - slack) | (controls > self.high + slack)
        found = [f"the bounds of control {name!r}" for name, part in self.slices.items() if outside[part].any()]
        for name, levels in self.levels.items():
            part = self.slices[name]
            is_off = np.abs(controls[part, None] - levels).min(axis=1) > slack[part]
            if is_off[self.controls[name].held :].any():
                found.append(f"the levels of control {name!r}")
        over = self.matrix @ controls > self.bound + abs(self.matrix) @ slack
        return [*found, *dict.fromkeys(self.labels[row] for row in np.flatnonzero(over))]

    def _shares(self, name: str, doses: Array) -> Array:
        """What a unit of each value adds to the control's total."""
        widths = np.diff(self.edges[name])
        if self.controls[name].is_ramp:
            return np.convolve(widths, [0.5, 0.5])
        if len(doses) == 0:
            return widths
        if len(widths) > 1 and np.isnan(doses).any():
            raise InputError(
                f"The total of control {name!r} is unknown, since its doses may fall into any of its intervals. "
                "Drop max_total, or give each dose a control of its own."
            )
        return np.bincount(self.interval(name, doses), minlength=len(widths)).astype(float)

    def interval(self, name: str, times: Array) -> Indices:
        """The stated interval of a control that is in force at each of `times`. A switch takes effect at once."""
        edges = self.edges[name]
        return np.searchsorted(edges[1:-1], times + time_tolerance(times, edges[0]), side="right")

    def to_unit(self, controls: Array) -> Array:
        """Each value's place between its bounds, from 0 to 1."""
        return (controls - self.low) / np.where(self.high > self.low, self.high - self.low, 1)

    def from_unit(self, places: Array) -> Array:
        """Feasible controls from values scaled to [0, 1]. A value within 1e-5 of a bound is put on it."""
        places = np.where(np.abs(places - 0.5) > 0.5 - 1e-5, np.round(places), places)
        return self.repair(self.low * (1 - places) + self.high * places)

    @cached_property
    def _limited(self) -> list[slice]:
        """The controls with limits on their steps, rates or totals."""
        used = np.bincount(self.matrix.indices, minlength=len(self.low))
        return [part for part in self.slices.values() if used[part].any()]

    def repair(self, controls: Array) -> Array:
        """`controls` made feasible: clipped, put in order, drawn toward their middle as far as needed, and rounded."""
        controls, centre = np.clip(controls, self.low, self.high), self._centre.copy()
        for name, gap in self.gaps.items():
            part = self.timing[name]
            edges = controls[part]
            if over := self.controls[name].held_edges:
                edges[over:] = _spaced(np.append(self.low[part][over] - gap, edges[over:]), gap)[1:]
            controls[part] = centre[part] = edges if over else _spaced(edges, gap)
        for part in self._limited:
            reach = self.matrix[:, part] @ (controls - centre)[part]
            room = np.maximum(self.bound - self.matrix @ centre, 0)
            if (over := reach > room).any():
                share = (room[over] / reach[over]).min()
                controls[part] = centre[part] + share * (controls - centre)[part]
        return self.on_levels(np.clip(controls, self.low, self.high))

    def on_levels(self, controls: Array) -> Array:
        """Controls that keep all other rules, rounded to their levels by sum-up rounding (Sager 2009).

        Each value takes the level that brings the control's integral so far closest to that of the given values. Where
        the total is then too large, the highest values go down.
        """
        controls = controls.copy() if self.levels else controls
        for name, levels in self.levels.items():
            part, owed = self.slices[name], 0.0
            values, jump = controls[part], (self.controls[name].max_step or np.inf) * (1 + SLACK)
            first, least = self.controls[name].held, self.low[part]
            for k, width in enumerate(np.diff(self.edges_under(name, controls))[first:], first):
                near = levels[np.abs(levels - values[k - 1]) <= jump] if k else levels
                owed += width * values[k]
                values[k] = near[np.abs(width * near - owed).argmin()]
                owed -= width * values[k]
            rows = self.matrix[:, part]
            totals = np.flatnonzero((rows.sum(axis=1) > 0) & (self.controls[name].max_total is not None))
            while (rows[totals] @ values > self.bound[totals] + SLACK * np.abs(self.bound[totals])).any() and (
                values > least
            ).any():
                highest = len(values) - 1 - np.where(values > least, values, -np.inf)[::-1].argmax()
                values[highest] = levels[np.searchsorted(levels, values[highest]) - 1]
        return controls

    def relaxed(self, held: Array | None = None) -> "ControlRules":
        """The rules without levels. With the controls `held`, the values that had levels are fixed at those."""
        other = copy.copy(self)
        other.levels, other.low, other.high = {}, self.low.copy(), self.high.copy()
        if held is not None:
            for part in (self.slices[name] for name in self.levels):
                other.low[part] = other.high[part] = held[part]
        return other


def _spaced(edges: Array, gap: float) -> Array:
    """The edges, sorted and moved at least `gap` apart, with the first and the last in place."""
    edges, steps = np.sort(edges), gap * np.arange(len(edges))
    if (np.diff(edges) >= gap * (1 - 1e-12)).all():
        return edges
    free = np.clip(edges - steps, edges[0], max(edges[-1] - steps[-1], edges[0]))
    free = (np.maximum.accumulate(free) + np.minimum.accumulate(free[::-1])[::-1]) / 2
    return np.concatenate([edges[:1], (free + steps)[1:-1], edges[-1:]])
