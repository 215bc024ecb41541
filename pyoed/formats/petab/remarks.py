"""What a plan for a PEtab study assumes, in words: notes for its report, and warnings."""

from collections.abc import Iterator

import numpy as np

from pyoed.evaluate.trajectories import trajectories
from pyoed.formats.petab.design_space import FAINT_OF_PEAK, DesignSpace
from pyoed.formats.petab.maths import ids_of
from pyoed.formats.petab.observations import Measurement
from pyoed.formats.petab.perturbations import Place, initial_amounts, place_of
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.formats.sbml.network import constant
from pyoed.messages import listed
from pyoed.probability.prior import Prior, SamplePrior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem

_FAR_LESS_NOISY = 2.5  # the ratio of standard deviations that draws a warning
_NAMED = 3  # readings in one warning


def offer_notes(space: DesignSpace, prior: Prior) -> list[str]:
    """What is assumed of new parameters that the `prior` lacks, of new assays, and of predictions with no condition."""
    new = {name: spread for name, spread in space.assays.spreads.items() if name not in prior.names}
    gels = set[str]().union(*(ids_of(space.contents.observables[each].output) for each in space.assays.gels.values()))
    notes = [  # a new gel's were asked for, but a name in a formula may be a slip
        f"The study has no {name!r}, so that is a new unknown parameter. Its prior is log-normal, with 95% between "
        f"1/{spread**1.96:.2g} and {spread**1.96:.2g}."
        for name, spread in new.items()
        if name not in gels
    ]
    if absent := space.absent(prior):
        notes.append(
            f"The model never takes {listed(absent)} above zero, so a log-normal assay has nothing to read. "
            "Check the formula, and the conditions on offer."
        )
    if negative := space.negative(prior):
        notes.append(
            f"The model takes {listed(negative)} below zero, which a log-normal assay cannot read. Give the formula "
            "of an amount or a ratio, not of a difference or a logarithm."
        )
    network, changed, filled = space.original.network, space.original.network.changed, initial_amounts(space.original)
    amounts = [each.name for each in space.perturbed.values() if place_of(network, each.name, changed) is Place.START]
    if empty := [name for name in dict.fromkeys(amounts) if name not in filled]:
        notes.append(
            f"A perturbation of {listed(empty)} multiplies the initial amount, which is zero, so it changes nothing. "
            "For a knock-down, perturb the synthesis."
        )
    if new and isinstance(prior, SamplePrior) and not prior.is_point:
        notes.append(
            "To take in the new parameters, the samples were replaced by a smooth density. That widens any thin, "
            "curved ridge in them, so the gain may be overstated."
        )
    return notes + [
        f"A target names no condition, so it is taken as {_spelt_out(space, label)}. Name another in the same way if "
        "that is meant."
        for label, target in space.targets.items()
        if target.is_assumed
    ]


def _spelt_out(space: DesignSpace, label: str) -> str:
    """The text of a prediction, with the condition that was assumed."""
    text = space.options.targets.get(label)
    return label if text is None else f"{text}@{space.targets[label].condition}"


def design_notes(space: DesignSpace, problem: Problem, design: Design) -> list[str]:
    """What is to be learnt, and how each sensor is read."""
    notes, assays = list[str](), space.assays
    if problem.targets and not space.targets:
        others = [name for name in space.contents.uncertain if name not in problem.targets]
        notes.insert(0, f"The plan is for the model's own parameters. It need not learn {listed(others)}.")
    for sensor in design.schedule["sensor"].unique():
        example, readout = space.examples[sensor], space.readouts[sensor]
        written = space.observable_of(example)
        if assay := space.options.new_observables.get(sensor):
            notes.append(f"{sensor} is a new assay of {assay.formula}, with a log-normal noise of {assay.noise:g}.")
        elif example.observable in assays.gels:
            notes.append(f"{sensor} has a scale of its own, which all its new readings share, as on one gel.")
        elif given := [
            f"{kind} parameters {'; '.join(texts)}"
            for kind, texts in zip(("observable", "noise"), example.texts, strict=True)
            if texts
        ]:
            notes.append(f"{sensor} is read as before, with the {' and the '.join(given)}.")
        if written != example.observable or (assay and written != sensor):
            notes[-1] += f" The tables call it {written}."
        if space.contents.observables[written].detection_limit is not None:
            notes.append(f"For a reading of {sensor} below its limit of {readout.detection_limit:g}, enter that limit.")
        if space.is_unbounded(sensor):
            notes.append(f"{sensor} is taken to tell nothing below {FAINT_OF_PEAK:.0%} of its largest predicted value.")
    return notes


def design_cautions(study: MeasuredStudy, space: DesignSpace, problem: Problem, design: Design) -> list[str]:
    """Where the new readings may tell less than the plan assumes."""
    found, contents = [], space.contents
    sensors = list(design.schedule["sensor"].unique())
    old = [name for name in sensors if space.examples[name].observable not in space.assays.gels]
    used = set[str]().union(*(ids_of(space.readouts[name].output) for name in old))
    if shared := [name for name in space.original.nuisances if name in used]:
        found.append(
            f"The plan takes {listed(shared)} to have the same value in the new readings as in the old. If a new "
            "gel or batch needs a scale of its own, the readings will tell less than is shown: say so with --new-scale."
        )
    saturated = {each.observable for each in contents.measurements if each.censoring and each.censoring.is_above}
    if names := sorted(saturated & {space.examples[name].observable for name in sensors}):
        found.append(
            f"Earlier readings of {listed(names)} lay above a limit, and the plan takes the new ones to have none. "
            "Readings near that limit will tell less than is shown."
        )
    point = dict(zip(problem.model.parameters, problem.reference_point.tolist(), strict=True))
    return [*found, *_quieter_than_before(space, design, point), *_quieter_than_all(study, space, sensors, point)]


def _neighbours(space: DesignSpace, name: str, sensor: str, time: float) -> list[Measurement]:
    """The old readings of a sensor's observable just before and just after `time`, in the like experiment if any."""
    observable = space.examples[sensor].observable
    rows = [each for each in space.rows(space.bases[name]) if each.observable == observable]
    rows = rows or [each for each in space.contents.measurements if each.observable == observable]
    before = max((each.time for each in rows if each.time <= time), default=None)
    after = min((each.time for each in rows if each.time >= time), default=None)
    return [each for each in rows if each.time in (before, after)]


def _quieter_than_before(space: DesignSpace, design: Design, point: dict[str, float]) -> Iterator[str]:
    """Compare each new reading's noise with what the noise parameters of its old neighbours would give it."""
    found: dict[str, list[tuple[float, str]]] = {}
    for name, part in design.experiments.items():
        for time, sensor in part.schedule[["time", "sensor"]].drop_duplicates().itertuples(index=False):
            example, count = space.examples[sensor], len(space.examples[sensor].texts[0])
            near = [
                each
                for each in _neighbours(space, name, sensor, time)
                if each.overrides[:count] == example.overrides[:count]
            ]
            sigmas = [space.readout(each).guarded(space.model, constant(0)).sigma for each in (example, *near)]
            if len(set(sigmas)) == 1:
                continue
            outputs = {f"sigma {number}": space.model.function(each) for number, each in enumerate(sigmas)}
            if any(node.kind == "x" for each in outputs.values() for node in each.nodes.values()):  # type: ignore[attr-defined]
                new, *old = trajectories(space.model, point, [time], part.controls, outputs=outputs).iloc[0, 2:]
            else:
                controls = {key: values[0] for key, values in part.controls.items()}
                new, *old = (each(time, {}, controls, point) for each in outputs.values())
            if (usual := float(np.mean(old))) >= _FAR_LESS_NOISY * new:
                words = f"{new:.2g} at t = {time:g} in {name}, against {usual:.2g}"
                found.setdefault(sensor, []).append((usual / new, words))
    for sensor, cases in found.items():
        worst = "; ".join(words for _, words in sorted(cases, reverse=True)[:_NAMED])
        yield (
            f"New readings of {sensor!r} are taken to be up to {max(cases)[0]:.2g} times less noisy than the old ones "
            f"near them: a standard deviation of {worst}. They will probably tell less than is shown. If the noise "
            "grows with the signal, say so in the observable's noise formula."
        )


def _quieter_than_all(
    study: MeasuredStudy, space: DesignSpace, sensors: list[str], point: dict[str, float]
) -> Iterator[str]:
    """Compare each new assay's noise with the median relative noise of the most precise old observable."""
    if not (new := {name: assay.noise for name, assay in space.options.new_observables.items() if name in sensors}):
        return
    table = study.simulate({name: point[name] for name in study.nominal}, rtol=1e-6)
    is_log = [
        study.contents.observables[each.observable].noise.startswith("log") for each in study.contents.measurements
    ]
    least = (table["sigma"] / np.where(is_log, 1, table["value"].abs())).groupby(table["sensor"]).median().min()
    if names := [name for name, noise in new.items() if _FAR_LESS_NOISY * noise <= least < np.inf]:
        yield (
            f"The new assay of {listed(names)} is taken to be far less noisy than any old one, of which the best "
            f"typically has a noise of {least:.0%}. If it is not, it will tell less than is shown. Check --new-noise."
        )
