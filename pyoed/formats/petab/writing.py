"""Writing a design as new PEtab tables, with a YAML file that lists them after the study's own."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyoed.errors import InputError, PyOEDError
from pyoed.formats.petab.contents import Contents, new_id
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.files import KINDS, read_rows
from pyoed.formats.petab.observations import observable_rows
from pyoed.formats.petab.perturbations import Place, factor_of, place_of
from pyoed.problem.design import Design
from pyoed.tables.writing import write_bytes

_YAML, MODEL = "problem.yaml", "perturbed_model.xml"
_MARK = "# Written by pyoed design."
_FILES = {kind: f"{kind}s.tsv" for kind in ("condition", "experiment", "measurement")}
_ADDED = {kind: f"{kind}s.tsv" for kind in ("observable", "parameter")}
_FILES |= _ADDED
EXTRA_FILES = (*_ADDED.values(), MODEL)
"""Those that a plan has only if it needs them."""
_WORD = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*", re.ASCII)
_READING = ("time", "measurement", "observableParameters", "noiseParameters")
_PLACES = {1: ("preequilibrationConditionId", "simulationConditionId"), 2: ("experimentId",)}
Rows = list[dict[str, Any]]


def check_unused(contents: Contents, folder: Path) -> None:
    """Refuse to write over the study's own files, or over values and notes that were filled in."""
    files = contents.files
    own = {path.resolve() for path in (files.path, files.model, *sum(files.tables.values(), []))}
    for path in (folder / name for name in (_YAML, *_FILES.values(), MODEL)):
        if path.resolve() in own:
            raise InputError(
                f"{path} is part of the problem that is read, and would be replaced. Choose another folder."
            )
    present = [name for name in (_YAML, *_FILES.values(), MODEL) if (folder / name).exists()]
    if present and not is_marked(folder / _YAML):
        raise InputError(f"{folder / present[0]} is not from a plan, and would be replaced. Choose another folder.")
    check_unfilled(folder)


def check_unfilled(folder: Path) -> None:
    """Refuse to write over a table of planned readings that has values or notes in it."""
    if (path := folder / _FILES["measurement"]).is_file():
        known = {"observableId", *_PLACES[1], *_PLACES[2], *_READING} - {"measurement"}
        try:
            rows = read_rows([path], ("observableId", "measurement"))
            filled = any(text and heading not in known for row in rows for heading, text in row.cells.items())
        except PyOEDError:
            filled = True
        if filled:
            raise InputError(f"{path} holds more than readings to take, such as their values. Choose another folder.")


def is_marked(path: Path) -> bool:
    """Whether `pyoed design` wrote the file."""
    with suppress(OSError), path.open("rb") as file:
        return _MARK.encode() in file.read(100)
    return False


def write_tables(space: DesignSpace, design: Design, folder: Path, destination: Path | None = None) -> Path:
    """Write the tables that a design adds to the study, and return the YAML file's path.

    The column `measurement` is left empty, to be filled in. Of what was on offer, only what the design uses is written.
    The YAML file's paths hold once the `folder` is moved to its `destination`.
    """
    import yaml

    files, destination = space.original.files, destination or folder
    check_unused(space.original, folder)
    tables = _experiment_tables(space, design)
    used = dict.fromkeys(row["observableId"] for row in tables["measurement"])
    tables["observable"] = [row for name, row in space.assays.observables.items() if name in used]
    words = {word for kind in ("observable", "condition") for row in tables[kind] for word in _words(row)}
    tables["parameter"] = [row for name, row in space.assays.parameters.items() if name in words]
    lists = {kind: [_relative(path, destination) for path in files.tables[kind]] for kind in KINDS}
    if tables["parameter"] and files.version == 1:  # the petab library reads only one parameter file of that version
        old = [row.cells for row in read_rows(files.tables["parameter"], ("parameterId",))]
        tables["parameter"], lists["parameter"] = old + tables["parameter"], []
    places, model = _new_factors(space, words), _extended_model(space, words)
    if multiplied := _multiplied_observables(space.original, places):
        tables["observable"], lists["observable"] = multiplied + tables["observable"], []
    tables = {kind: rows for kind, rows in tables.items() if rows}
    for kind in tables:
        lists[kind].append(_FILES[kind])
    document = _document(files.version, MODEL if model else _relative(files.model, destination), lists, files.model_id)
    folder.mkdir(parents=True, exist_ok=True)
    write_bytes(f"{_MARK}\n{yaml.safe_dump(document, sort_keys=False, allow_unicode=True)}".encode(), folder / _YAML)
    for kind, rows in tables.items():
        _write(rows, folder / _FILES[kind])
    if model:
        write_bytes(model, folder / MODEL)
    return folder / _YAML


def _experiment_tables(space: DesignSpace, design: Design) -> dict[str, Rows]:
    """The new rows of the condition, experiment and measurement tables."""
    contents, version = space.contents, space.contents.files.version
    tables: dict[str, Rows] = {kind: [] for kind in ("condition", "experiment", "measurement")}
    conditions, taken = dict[str, dict[str, str]](), contents.ids | {*space.bases}
    for name, part in design.experiments.items():
        experiment = contents.experiments[space.bases[name]]
        cells = space.kept_cells(name)
        cells |= {target: repr(float(part.controls[control][0])) for target, control in space.varied.items()}
        for each in experiment.before.conditions if experiment.before else ():
            if each not in space.original.conditions.texts:  # a perturbed pre-equilibration
                conditions[each] = contents.conditions.texts[each]
        if version == 1:
            conditions[name] = cells
            place = ["".join(experiment.before.conditions) if experiment.before else "", name]
        else:
            conditions[new := new_id(f"{name}_start", taken)], place = cells, [name]
            for step in experiment.steps:
                applied = [new] * bool(cells) if step is experiment.periods[0] else step.conditions
                tables["experiment"] += [
                    {"experimentId": name, "time": repr(step.time), "conditionId": each} for each in applied or [""]
                ]
        for time, sensor in zip(part.schedule["time"], part.schedule["sensor"], strict=True):
            example = space.examples[sensor]
            values = [space.observable_of(example), *place, repr(float(time)), "", *map(";".join, example.texts)]
            tables["measurement"].append(dict(zip(("observableId", *_PLACES[version], *_READING), values, strict=True)))
    for name, cells in conditions.items():
        long = [{"conditionId": name, "targetId": target, "targetValue": text} for target, text in cells.items()]
        tables["condition"] += [{"conditionId": name, **cells}] if version == 1 else long
    return tables


def _words(row: Mapping[str, str]) -> list[str]:
    return _WORD.findall(" ".join([*row, *row.values()]))


def _new_factors(space: DesignSpace, words: Collection[str]) -> dict[str, Place]:
    """The ids whose factors are among the `words` of the new tables but not in the SBML file, and where they act."""
    network, changed = space.original.network, space.original.network.changed
    names = (each.name for each in space.perturbed.values() if factor_of(each.name) not in network.quantities)
    return {name: place_of(network, name, changed) for name in names if factor_of(name) in words}


def _extended_model(space: DesignSpace, words: Collection[str]) -> bytes | None:
    """The SBML file with the parameters that the `words` of the new tables need, or None if it has them."""
    from pyoed.formats.petab.model_file import extended_model  # it needs libsbml

    new = {*space.contents.network.initials} - {*space.original.network.quantities}
    formulas = {name: space.contents.network.initials[name] for name in sorted(new) if name in words}
    products = {name: (parameter.name, number.number) for name, (parameter, number, _) in formulas.items()}
    places = _new_factors(space, words)
    return extended_model(space.original.files.model, places, products) if places or products else None


def _multiplied_observables(contents: Contents, places: Mapping[str, Place]) -> Rows:
    """The whole observable table with the factor on each perturbed constant; empty if no formula reads one."""
    owners = {name: name for name in places} | contents.conditions.aliases | dict(contents.mapped)
    factors = {word: factor_of(own) for word, own in owners.items() if places.get(own) is Place.USES}

    def multiplied(text: str) -> str:
        return _WORD.sub(lambda word: f"({word[0]} * {factors[word[0]]})" if word[0] in factors else word[0], text)

    old = [row.cells for row in observable_rows(contents.files).values()] if factors else []
    new = [
        row | {heading: multiplied(row[heading]) for heading in ("observableFormula", "noiseFormula")} for row in old
    ]
    return [] if new == old else new


def _document(version: int, model: str, lists: Mapping[str, Sequence[str]], model_id: str) -> dict[str, Any]:
    """The content of the YAML file, given the model's file and the tables' files by kind."""
    named = {f"{kind}_files": names for kind, names in lists.items() if names}
    if version == 2:
        return {"format_version": "2.0.0", "model_files": {model_id: {"language": "sbml", "location": model}}, **named}
    parameters = named.pop("parameter_files")
    return {
        "format_version": 1,
        "parameter_file": parameters[0] if len(parameters) == 1 else parameters,
        "problems": [{"sbml_files": [model], **named}],
    }


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _write(rows: Rows, path: Path) -> None:
    """Plain tab-separated text, as PEtab's tools read it. Every cell is an id, a number or a parsed formula."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, *([" ".join(row.get(heading, "").split()) for heading in headings] for row in rows)]
    write_bytes("".join("\t".join(line) + "\n" for line in lines).encode(), path)
