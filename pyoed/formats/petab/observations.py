"""PEtab's observable table, and the rows of its measurement table."""

import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace

from pyoed.errors import PyOEDWarning
from pyoed.formats.petab.censoring import Censoring, read_censoring
from pyoed.formats.petab.files import Files, Row, read_rows
from pyoed.formats.petab.maths import Vocabulary, call, ids_of, substituted
from pyoed.formats.sbml.network import Formula
from pyoed.messages import unknown
from pyoed.tables.columns.nonmem import CENSORED

LIMIT = "detectionLimit"  # a column of the observable table that only pyoed reads
_KINDS = ("observable", "noise")
_FORMULAS = ("observableFormula", "noiseFormula")
_NOISE_DEFAULTS = {"observableTransformation": "lin", "noiseDistribution": "normal"}
_NEUTRAL = {  # by heading, the entries that leave a measurement as it is
    **dict.fromkeys(("weight", "weights"), ("1", "1.0")),
    **dict.fromkeys((*CENSORED, "mdv", "ignore", "exclude", "excluded", "outlier"), ("0", "0.0", "false", "no")),
}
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
    """A row of the observable table. `sigma` is a standard deviation, and both formulas may hold placeholders."""

    output: Formula
    sigma: Formula
    noise: str
    placeholders: tuple[tuple[str, ...], ...]  # of the observable, and of the noise
    detection_limit: float | None = None  # a measurement that is no greater is left-censored


@dataclass(frozen=True)
class Measurement:
    """A row of the measurement table."""

    experiment: str
    observable: str
    time: float
    value: float
    texts: tuple[tuple[str, ...], ...]  # what stands for the placeholders, as it was written
    overrides: tuple[Formula, ...]  # the same, parsed and in one list
    censoring: Censoring | None = None  # with it, `value` is the bound


def observable_rows(files: Files) -> dict[str, Row]:
    """The rows of the observable table, by id."""
    optional = ("observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders")
    rows: dict[str, Row] = {}
    for row in read_rows(files.tables["observable"], ("observableId", *_FORMULAS), optional, rare=(LIMIT,)):
        if rows.setdefault(name := row.id("observableId"), row) is not row:
            raise row.refusal(f"the observable {name!r} is there twice. Keep one.")
    return rows


def names_in_formulas(rows: dict[str, Row], version: int) -> set[str]:
    """The words of the observables' formulas that may be parameters: all but placeholders, observables and `time`."""
    texts = [row.cells.get(heading, "") for row in rows.values() for heading in _FORMULAS]
    taken = [each for row in rows.values() for kind in _KINDS for each in _placeholders(row, version, kind)]
    return set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", " ".join(texts))) - {*taken, *rows, "time"}


def read_observables(rows: dict[str, Row], version: int, known: Vocabulary) -> dict[str, Observable]:
    """Parse the rows. A formula may use the observables above it, which are written out in it."""
    placeholders = {name: tuple(_placeholders(row, version, kind) for kind in _KINDS) for name, row in rows.items()}
    every = {each for groups in placeholders.values() for group in groups for each in group}
    vocabulary = Vocabulary(known.network, known.aliases, [*rows, *every])
    observed = rows.keys() - known.network.quantities.keys()

    def formula(name: str, heading: str) -> Formula:
        with rows[name].blamed(heading):
            found = vocabulary.read(replace(rows[name], ids=vocabulary.network.quantities)[heading])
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
        limit = row.number(LIMIT) if row[LIMIT] else None
        if limit is not None and not (0 if noise.startswith("log") else -math.inf) < limit < math.inf:
            raise row.refusal(f"the {LIMIT} must be finite, and positive for noise on a logarithm. Correct it.")
        found[name] = Observable(outputs[name], sigma, noise, placeholders[name], limit)
    return found


def warn_of_unread(rows: list[Row], observables: dict[str, Row]) -> None:
    """Warn of columns of the measurement table that would change a row's likelihood, but that PEtab does not have.

    Drafts of PEtab kept the noise's distribution and scale there. They matter where the observable table differs.
    """
    first: dict[str, Row] = {}
    for row in rows:
        stated = observables[row.cells["observableId"]]
        for heading, text in row.cells.items():
            if heading in _NOISE_DEFAULTS:
                neutral: Collection[str] = ((stated[heading] or _NOISE_DEFAULTS[heading]).lower(),)
            else:
                neutral = _NEUTRAL.get(heading.lower(), (text.lower(),))
            if row[heading] and text.lower() not in neutral:
                first.setdefault(heading, row)
    for heading, row in first.items():
        text = f"{row.place}: the {heading} {row[heading][:60]!r} is not read, as PEtab has no such column here."
        warnings.warn(
            f"{text} The row counts as an ordinary measurement of its observable.", PyOEDWarning, stacklevel=4
        )


def _placeholders(row: Row, version: int, kind: str) -> tuple[str, ...]:
    """The placeholders of a `kind`, "observable" or "noise", in the order in which a measurement overrides them."""
    if version == 2:
        return tuple(row.parts(f"{kind}Placeholders"))
    name, text = row.id("observableId"), f"{row['observableFormula']} {row['noiseFormula']}"
    count = len(set(re.findall(rf"\b{kind}Parameter\d+_{name}\b", text)))
    return tuple(f"{kind}Parameter{number}_{name}" for number in range(1, count + 1))


def _noise(row: Row) -> tuple[str, float]:
    """The name of an observable's noise in pyoed, and the factor from PEtab's noise formula to `sigma`."""
    scale = row.choice("observableTransformation", ("lin", "log", "log10"))
    kind = row.choice("noiseDistribution", list(_NOISES))
    kind = kind if scale == "lin" else f"{scale}-{kind}"
    if kind not in _NOISES:
        raise row.refusal("both observableTransformation and noiseDistribution take a logarithm. Keep one.")
    return _NOISES[kind]


def read_measurement(row: Row, experiment: str, observables: dict[str, Observable], known: Vocabulary) -> Measurement:
    """Parse a row of the measurement table. Its value is NaN if the cell is empty, as in a plan's tables."""
    if (name := row.cells.get("observableId", "")) not in observables:
        raise row.refusal(unknown("observable", name[:60], observables)[:600])
    observable, censoring = observables[name], read_censoring(row)
    value = row.number("measurement", math.nan) if censoring is None else censoring.bound
    if censoring is None and (limit := observable.detection_limit) is not None and -math.inf < value <= limit:
        value, censoring = limit, Censoring(limit, False)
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
    return Measurement(experiment, name, row.number("time"), value, texts, tuple(overrides), censoring)
