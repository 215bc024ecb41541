"""`explore`: every species as a new assay, and every rate and initial amount as a knock-down.

Thousands of searches would take too long, so the candidates are screened in two rounds. The first reads each assay in
each condition. The second runs each knock-down in the best conditions, with the old assays and with the best new
ones. The leaders form the design space of the plan, and their gains are then estimated in full.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyoed.checks import as_number
from pyoed.errors import InputError, SimulationError
from pyoed.evaluate.gain import gain_until
from pyoed.formats.petab.assays import species
from pyoed.formats.petab.contents import Contents
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.options import DesignOptions, Perturbation
from pyoed.formats.petab.perturbations import initial_amounts, rates
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline
from pyoed.numerics.executors import single_threaded_blas
from pyoed.planning.screening import Screening
from pyoed.probability.prior import Prior
from pyoed.problem.problem import Problem
from pyoed.problem.result import stop_note
from pyoed.problem.status import Status
from pyoed.size_limits import LIMITS, check_size

USUAL_KNOCK_DOWN = 0.2
OLD, NEW, PERTURBATION = "old assays", "new assay", "perturbation"  # the kinds of candidate


@dataclass(frozen=True)
class ExplorationTuning:
    """How many candidates go on to each step.

    Attributes:
        leaders: of each kind, on the shortlist.
        conditions: for the old assays, and again for the new, in which the knock-downs are tried.
        experiments, sensors, readings: the most in one simulation.
        factors: the most perturbations in one compiled model.
        precision: of a leader's gain, in nats.
    """

    leaders: int = 3
    conditions: int = 1
    experiments: int = 32
    sensors: int = 48
    readings: int = 40_000
    factors: int = 96
    precision: float = 0.04


_TUNING = ExplorationTuning()


@dataclass(frozen=True)
class Exploration:
    """The candidates of a study, ranked, and the problem of choosing among the best.

    Attributes:
        ranking: a row for each `candidate`, best first, with its `kind` and the `condition` in which it tells the most.
            The whole budget goes to it; a perturbation is read with the old assays. `screened` is its rough gain in
            nats. The leaders have the full estimate too, as `value` and `stderr`.
        problem: the old assays and the leaders, for `optimize` and `study.write`.
        cautions: where the ranking is incomplete or in doubt.
    """

    ranking: pd.DataFrame
    problem: Problem
    cautions: list[str]
    space: DesignSpace = field(repr=False)


class _Candidate(NamedTuple):
    """`sensors` read in the experiment `base` of the study, under a `perturbation` or none."""

    label: str
    kind: str
    base: str
    sensors: Sequence[str]
    gain: float
    perturbation: Perturbation | None = None
    gain_with_new: float = math.nan  # with the best new assays on offer too


def plain_options(budget: Any, knock_down: Any, **keywords: Any) -> DesignOptions:
    """`DesignOptions.of`, where nothing is explored."""
    if knock_down is not None:
        raise InputError("--knock-down is for --explore. Add that, or name a single one with --perturb ID=FACTOR.")
    return DesignOptions.of(budget, **keywords)


def explored_options(contents: Contents, budget: Any, knock_down: Any, **keywords: Any) -> DesignOptions:
    """`DesignOptions.of`, with each species and each knock-down added to the user's own."""
    factor = as_number("The knock-down", USUAL_KNOCK_DOWN if knock_down is None else knock_down, least=0)
    own = DesignOptions.of(budget, **keywords | {"new_noise": None, "detection_limit": None})
    taken = {*contents.observables, *(each.formula for each in own.new_observables.values())}
    assays = {name: name for name in species(contents) if taken.isdisjoint([name, f"assay_{name}"])}
    assays |= {name: each.formula for name, each in own.new_observables.items()}
    names = [*rates(contents), *initial_amounts(contents)]
    remedy = "Name those that are feasible, with --new-observable and --perturb."
    check_size("explored candidates", len(assays) + len(names) + len(own.perturbations), remedy)
    perturb = [*own.perturbations, *(Perturbation(name, factor) for name in names)]
    return DesignOptions.of(budget, **keywords | {"new_observable": assays, "perturb": perturb})


def explore(
    contents: Contents, options: DesignOptions, prior: Prior, seed: int, engine: str, deadline: Deadline
) -> Exploration:
    """Rank the new observables and the perturbations of `options`, and keep the best."""
    if prior.is_point:
        raise InputError("Exploring needs a posterior or a prior with a spread, and this is a point guess. Give one.")
    with single_threaded_blas():
        screener = _Screener(prior, seed, engine, deadline.share(0.8))
        old, new, bases = screener.assays(first_round(contents, options))
        leaders = _best(new, _TUNING.leaders)
        if not bases:
            raise InputError(f"No condition can be explored: {' '.join(screener.cautions())}")
        kept = {name: each for name, each in options.new_observables.items() if name in {c.label for c in leaders}}
        options = replace(options, new_observables=kept, observables=_among(options, kept))
        perturbed = screener.perturbations(contents, options, bases)
        leaders += _best(old, _TUNING.leaders) + _best(perturbed, _TUNING.leaders)
        paired = _best([each._replace(gain=each.gain_with_new) for each in perturbed], _TUNING.leaders)
        chosen = dict.fromkeys(each.perturbation for each in (*leaders, *paired) if each.perturbation)
        space = DesignSpace(contents, replace(options, perturbations=list(chosen)))
        names = _candidate_names(space)
        wanted = {*(names[each.base, each.perturbation] for each in leaders), *(names[p.condition, p] for p in chosen)}
        problem = space.problem(prior, [name for name in space.bases if name in wanted])
        gains, doubts = _estimates(
            problem,
            {each.label: (names[each.base, each.perturbation], each.sensors) for each in leaders},
            seed,
            engine,
            deadline,
        )
    return Exploration(_table([*old, *new, *perturbed], gains), problem, screener.cautions() + doubts, space)


def first_round(contents: Contents, options: DesignOptions) -> DesignSpace:
    """The design space with all the assays, and no perturbation."""
    return DesignSpace(contents, replace(options, perturbations=()))


def _among(options: DesignOptions, kept: Mapping[str, Any]) -> list[str] | None:
    """The user's list of observables, without the new ones that were not `kept`."""
    return [name for name in options.observables or () if name in kept or name not in options.new_observables] or None


def _best(candidates: Sequence[_Candidate], count: int) -> list[_Candidate]:
    return sorted((each for each in candidates if not math.isnan(each.gain)), key=lambda each: -each.gain)[:count]


def _candidate_names(space: DesignSpace) -> dict[tuple[str | None, Perturbation | None], str]:
    """The space's candidates, by the study's experiment and the perturbation."""
    found: dict[tuple[str | None, Perturbation | None], str] = {}
    for name, base in reversed(space.bases.items()):
        each = space.perturbed.get(base)
        found[(each.base, Perturbation(each.name, each.factor, each.base)) if each else (base, None)] = name
    return found


class _Screener:
    """Screens a design space in parts that keep within the size limits, all on the same draws."""

    def __init__(self, prior: Prior, seed: int, engine: str, deadline: Deadline) -> None:
        self._prior, self._seed, self._engine, self._deadline = prior, seed, engine, deadline
        self._draws: int | None = None
        self._failed, self._stop = dict[str, None](), ""

    def assays(self, space: DesignSpace) -> tuple[list[_Candidate], list[_Candidate], list[str]]:
        """The old assays together in each condition, each new assay in its best one, and where to try knock-downs."""
        new, names = list(space.options.new_observables), list(_candidate_names(space).values())[::-1]
        old = [sensor for sensor in space.readouts if sensor not in new]
        gains = pd.DataFrame(math.nan, index=names, columns=["", *new])
        room = max(_TUNING.sensors - len(old), 0)
        for first, part in [(old, new[:room]), *(([], each) for each in _parts(new[room:], _TUNING.sensors))]:
            groups = {sensor: [sensor] for sensor in part} | ({"": first} if first else {})
            for name, screening in self._screened(space, names, [*first, *part]):
                gains.loc[name, list(groups)] = screening.gains([name], list(groups.values()))
        best, own = gains.fillna(-1).idxmax(), gains.rename(space.bases)
        own = own[own.index.isin(space.perturbable)]
        ranked = (each.dropna().nlargest(_TUNING.conditions).index for each in (own[""], own[new].max(axis=1)))
        return (
            [
                _Candidate(f"{OLD} in {space.bases[name]}", OLD, space.bases[name], old, gains.loc[name, ""])
                for name in names
            ],
            [_Candidate(each, NEW, space.bases[best[each]], [each], gains.loc[best[each], each]) for each in new],
            list(dict.fromkeys(base for each in ranked for base in each)),
        )

    def perturbations(self, contents: Contents, options: DesignOptions, bases: Sequence[str]) -> list[_Candidate]:
        """Each perturbation in the one of the `bases` where the old assays tell the most, or where the user put it."""
        found: dict[str, list[_Candidate]] = {}
        for part in _parts(options.perturbations, _TUNING.factors // len(bases)):
            placed = [
                each._replace(condition=base)
                for each in part
                for base in ([each.condition] if each.condition else bases)
            ]
            space = DesignSpace(contents, replace(options, perturbations=placed))
            names = {name: each for (_, each), name in reversed(_candidate_names(space).items()) if each}
            sensors = list(dict.fromkeys(sensor for name in names for sensor in space.sensors[name]))
            old = [sensor for sensor in sensors if sensor not in options.new_observables]
            gains = {
                name: own.gains([name], [old, sensors]) for name, own in self._screened(space, list(names), sensors)
            }
            for name, each in names.items():
                label, (alone, with_new) = f"{each.name} × {each.factor:g}", gains.get(name, (math.nan,) * 2)
                own = _Candidate(label, PERTURBATION, each.condition or "", old, alone, each, with_new)
                found.setdefault(label, []).append(own)
        return [
            (_best(own, 1) or own)[0]._replace(gain_with_new=np.fmax.reduce([each.gain_with_new for each in own]))
            for own in found.values()
        ]

    def _screened(self, space: DesignSpace, names: list[str], sensors: list[str]) -> Iterator[tuple[str, Screening]]:
        readings = max(len(space.times[name]) for name in names) * len(sensors)
        for part in _parts(names, min(_TUNING.experiments, _TUNING.readings // readings, LIMITS["experiments"])):
            if self._draws and self._deadline.stopped:
                self._stop = stop_note(self._deadline.stopped)
                return
            screening = Screening(space.problem(self._prior, part, sensors), self._seed, self._engine, self._draws)
            self._draws = screening.draws
            self._failed |= dict.fromkeys(space.bases[name] for name in screening.failed)
            yield from ((name, screening) for name in screening.experiments)

    def cautions(self) -> list[str]:
        found = []
        if self._stop:
            found.append(f"{self._stop} Some candidates were not screened. Allow more time.")
        if self._failed:
            found.append(f"The model often has no solution in {listed(self._failed)}, so these were not ranked.")
        return found


def _parts(items: Sequence[Any], most: int) -> list[list[Any]]:
    """The items in the fewest runs of about equal length, each of at most `most`, or of one."""
    count = -(-len(items) // max(most, 1))
    return [list(items[number * len(items) // count : (number + 1) * len(items) // count]) for number in range(count)]


def _estimates(
    problem: Problem, leaders: Mapping[str, tuple[str, Sequence[str]]], seed: int, engine: str, deadline: Deadline
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """By label, the gain and its standard error for the readings that screening chooses there; and the cautions.

    What stands in for an estimate at a deadline is no better than the screening, and is left out.
    """
    screening, found, late, doubts = Screening(problem, seed, engine), {}, list[str](), dict[str, list[str]]()
    for done, (label, (name, sensors)) in enumerate(leaders.items()):
        if name in screening.failed:
            continue
        if deadline.stopped:
            late.append(label)
            continue
        share = deadline.share(1 / (len(leaders) - done))
        try:
            gain = gain_until(share, problem, screening.design(name, sensors), seed, _TUNING.precision, engine, None)
        except SimulationError:
            doubts.setdefault("The model often fails, so there is only the screened gain.", []).append(label)
            continue
        if gain.status is not Status.CONVERGED and math.isinf(gain.upper):
            late.append(label)
            continue
        found[label] = gain.value, gain.stderr
        for note in (each for each in gain.notes if not each.startswith("The standard error")):  # the table has that
            doubts.setdefault(note, []).append(label)
    cautions = [f"In the ranking, for {listed(labels)}: {note}" for note, labels in doubts.items()]
    if late:
        stop = stop_note(deadline.stopped or Status.TIME_LIMIT)
        cautions.insert(0, f"{stop} The ranking has only the screened gain of {listed(late)}. Allow more time.")
    return found, cautions


def _table(candidates: Sequence[_Candidate], gains: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    rows = {
        each.label: (each.kind, each.base, each.gain, *gains.get(each.label, (math.nan,) * 2)) for each in candidates
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["kind", "condition", "screened", "value", "stderr"])
    order = (-table["value"].fillna(table["screened"])).sort_values(kind="stable").index
    return table.loc[order].rename_axis("candidate")
