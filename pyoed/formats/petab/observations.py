"""The observable table, and what one row of the measurement table reads."""

import math
import re
from dataclasses import dataclass

from pyoed.formats.petab.files import Files, Row, read_rows
from pyoed.formats.petab.maths import Vocabulary, call, ids_of, substituted
from pyoed.formats.sbml.network import Formula
from pyoed.messages import unknown

_KINDS = ("observable", "noise")
_NOISES = {  # pyoed's noise, and its sigma for each unit of PEtab's noise formula
    "normal": ("gaussian", 1.0),
    "laplace": ("laplace", math.sqrt(2)),
    "log-normal": ("lognormal", 1.0),
    "log10-normal": ("lognormal", math.log(10)),
    "log-laplace": ("loglaplace", math.sqrt(2)),
    "log10-laplace": ("loglaplace", math.sqrt(2) * math.log(10)),
}


@dataclass(frozen=True)
class Observable:
    """`output` and `sigma` are those of a `Sensor`, in terms of the placeholders."""

    output: Formula
    sigma: Formula
    noise: str
    placeholders: tuple[tuple[str, ...], ...]  # of the observable, and of the noise


@dataclass(frozen=True)
class Measurement:
    experiment: str
    observable: str
    time: float
    value: float
    texts: tuple[tuple[str, ...], ...]  # what stands for the placeholders, as it was written
    overrides: tuple[Formula, ...]  # the same, in one list


def read_observables(files: Files, known: Vocabulary) -> dict[str, Observable]:
    optional = ("observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders")
    rows: dict[str, Row] = {}
    for row in read_rows(files.tables["observable"], ("observableId", "observableFormula", "noiseFormula"), optional):
        if rows.setdefault(name := row.id("observableId"), row) is not row:
            raise row.refusal(f"the observable {name!r} is there twice. Keep one.")
    placeholders = {
        name: tuple(_placeholders(row, files.version, kind) for kind in _KINDS) for name, row in rows.items()
    }
    every = {each for groups in placeholders.values() for group in groups for each in group}
    vocabulary = Vocabulary(known.network, known.aliases, [*rows, *every])
    observed = rows.keys() - known.network.quantities.keys()

    def formula(name: str, heading: str) -> Formula:
        with rows[name].blamed(heading):
            found = vocabulary.read(rows[name][heading])
            return substituted(found, {other: outputs[other] for other in ids_of(found) & observed & outputs.keys()})

    outputs: dict[str, Formula] = {}
    for name in rows:
        outputs[name] = formula(name, "observableFormula")
    found = {}
    for name, row in rows.items():
        (noise, factor), sigma = _noise(row), formula(name, "noiseFormula")
        own = {each for group in placeholders[name] for each in group}
        for stray in sorted(ids_of(outputs[name] + sigma) - own - known.network.quantities.keys()):
            raise row.refusal(
                f"{name!r} uses {stray!r}, which is a later observable or another's placeholder. Write that one out."
            )
        sigma = sigma if factor == 1 else call("times", sigma, factor)
        found[name] = Observable(outputs[name], sigma, noise, placeholders[name])
    return found


def _placeholders(row: Row, version: int, kind: str) -> tuple[str, ...]:
    if version == 2:
        return tuple(row.parts(f"{kind}Placeholders"))
    name, text = row["observableId"], f"{row['observableFormula']} {row['noiseFormula']}"
    count = len(set(re.findall(rf"\b{kind}Parameter\d+_{name}\b", text)))
    return tuple(f"{kind}Parameter{number}_{name}" for number in range(1, count + 1))


def _noise(row: Row) -> tuple[str, float]:
    scale = row.choice("observableTransformation", ("lin", "log", "log10"))
    kind = row.choice("noiseDistribution", list(_NOISES))
    kind = kind if scale == "lin" else f"{scale}-{kind}"
    if kind not in _NOISES:
        raise row.refusal("both observableTransformation and noiseDistribution take a logarithm. Keep one.")
    return _NOISES[kind]


def read_measurement(row: Row, experiment: str, observables: dict[str, Observable], known: Vocabulary) -> Measurement:
    """Its value is NaN if it has yet to be taken."""
    if (name := row.cells.get("observableId", "")) not in observables:
        raise row.refusal(unknown("observable", name[:60], observables)[:600])
    observable, value = observables[name], row.number("measurement", math.nan)
    if math.isinf(value) or (observable.noise.startswith("log") and value <= 0):
        needed = "finite" if math.isinf(value) else "positive, since its noise is on a logarithm"
        raise row.refusal(f"a measurement of {name!r} must be {needed}; got {value:g}. Correct it, or remove the row.")
    texts, overrides = tuple(tuple(row.parts(f"{kind}Parameters")) for kind in _KINDS), []
    for kind, given, wanted in zip(_KINDS, texts, observable.placeholders, strict=True):
        if len(given) != len(wanted):
            raise row.refusal(
                f"{name!r} has {len(wanted)} {kind} placeholder(s), but {kind}Parameters has {len(given)} entries. "
                "Give one for each, parted by semicolons."
            )
        with row.blamed(f"{kind}Parameters"):
            overrides += [known.read(text) for text in given]
    return Measurement(experiment, name, row.number("time"), value, texts, tuple(overrides))
