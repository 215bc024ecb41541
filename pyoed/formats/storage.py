"""Designs and results as versioned JSON. docs/how-to/files.md describes the format."""

import math
import os
from pathlib import Path
from typing import Any

import pandas as pd

from pyoed.errors import InputError, InputTypeError
from pyoed.formats import strict_json
from pyoed.messages import unknown
from pyoed.problem.control_values import ControlValues
from pyoed.problem.design import Design, as_schedule
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.tables.opening import as_path, check_limit, read_bytes
from pyoed.tables.writing import write_bytes
from pyoed.version import __version__

FORMAT = "pyoed"
VERSION = 3

_NUMBER = (int, float)
_PLAIN_FIELDS: dict[str, tuple[type, ...]] = {
    "criterion": (str,),
    "value": _NUMBER,
    "stderr": _NUMBER,
    "engine": (str,),
    "seed": (int,),
    "versions": (dict,),
    "diagnostics": (dict,),
}
_COLUMN_TYPES: dict[str, tuple[Any, tuple[type, ...]]] = {  # the dtype, and the JSON types of the cells
    "float": (float, _NUMBER),
    "integer": ("int64", (int,)),
    "boolean": (bool, (bool,)),
    "text": (str, (str,)),
    "mixed": (object, (str, int, float, bool, type(None), list, dict)),
}


def save(item: Design | Result, path: str | os.PathLike[str]) -> Path:
    """Save a design or a result as JSON, and return the path. If this fails, an existing file stays as it was."""
    if not isinstance(item, Design | Result):
        raise InputTypeError(f"Write save(item, path) with a Design or a Result first; got {type(item).__name__}.")
    path = as_path(path)
    kind, body = ("design", _design_fields(item)) if isinstance(item, Design) else ("result", _result_fields(item))
    content = strict_json.encode(
        {"format": FORMAT, "version": _version(item), "kind": kind, "pyoed": __version__, **body}
    )
    check_limit(f"The {kind}", "bytes in a saved file", len(content))
    try:
        _item(strict_json.decode(content))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"This {kind} would not load again, so it was not saved: {error}") from None
    return write_bytes(content, path)


def load(path: str | os.PathLike[str]) -> Design | Result:
    """The design or result in a file that `save` wrote. Loading never runs code."""
    path = as_path(path)
    content = read_bytes(path, "bytes in a saved file")
    foreign = f"{path} was not written by pyoed.save. For a table, use read_schedule or read_measurements."
    damaged = f"{path} is damaged. Restore it from a copy, or save it again. The fault:"
    try:
        document = strict_json.decode(content)
    except (ValueError, RecursionError) as error:
        if not content.strip():
            raise InputError(f"{damaged} it is empty.") from None
        looks_ours = b"{" in content[:16] or b'"pyoed"' in content[:300]
        raise InputError(f"{damaged} {error}." if looks_ours else foreign) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(foreign)
    if type(version := document.get("version")) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer pyoed; this one ({__version__}) reads up to "
            f"version {VERSION}. Upgrade pyoed."
        )
    try:
        return _item(document)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{damaged} {error}") from None


def _version(item: Design | Result) -> int:
    """The lowest one that can hold the item. Version 1 has no negative times, steady states or experiments.

    Version 2 has no repeats or ramps.
    """
    designs = [item] if isinstance(item, Design) else [item.design, item.relaxed]
    parts = (part for each in designs for part in each.experiments.values() or [each])
    if any(each.repeats is not None for each in designs) or any(part.ramps for part in parts):
        return 3
    is_old = (not each.is_joined and each.schedule["time"].between(0, math.inf, "left").all() for each in designs)
    return 1 if all(is_old) else 2


def _design_fields(design: Design) -> dict[str, Any]:
    schedule = as_schedule(design.schedule, experiments=design.is_joined).to_dict("list")
    repeats = {} if design.repeats is None else {"repeats": design.repeats}
    if not design.is_joined:
        return {"controls": _control_entries(design), "schedule": schedule, **repeats}
    parts = [{"name": name, "controls": _control_entries(part)} for name, part in design.experiments.items()]
    return {"experiments": parts, "schedule": schedule, **repeats}


def _control_entries(design: Design) -> list[dict[str, Any]]:
    known = {name: {"switches": times} for name, times in design.switches.items()}
    known |= {name: {"ramps": times} for name, times in design.ramps.items()}
    return [{"name": name, "values": values, **known.get(name, {})} for name, values in design.controls.items()]


def _result_fields(result: Result) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        **({} if result.cost is None else {"cost": result.cost}),
        "status": result.status,
        "design": _design_fields(result.design),
        "relaxed": _design_fields(result.relaxed),
        "stages": [
            {"name": name, "type": _column_type(column), "values": column.tolist()}
            for name, column in result.stages.items()
        ],
    }


def _column_type(column: pd.Series) -> str:
    if column.dtype == object and len(column) and all(isinstance(cell, str) for cell in column):
        return "text"  # as pandas 2 holds it
    if column.dtype == object or (column.hasnans and column.dtype != float):
        return "mixed"
    if pd.api.types.is_string_dtype(column.dtype):
        return "text"
    return {"f": "float", "i": "integer", "u": "integer", "b": "boolean"}.get(column.dtype.kind, "mixed")


def _item(document: dict[str, Any]) -> Design | Result:
    if _field(document, "version", int) < 1:
        raise InputError("format versions start at 1.")
    if _choice(document, "kind", ["design", "result"]) == "design":
        return _design(document)
    return Result(
        design=_design(_field(document, "design", dict)),
        relaxed=_design(_field(document, "relaxed", dict)),
        status=Status(_choice(document, "status", [status.value for status in Status])),
        stages=_stages(_named(document, "stages")),
        cost=_field(document, "cost", *_NUMBER) if "cost" in document else None,
        **{name: _field(document, name, *kinds) for name, kinds in _PLAIN_FIELDS.items()},
    )


def _design(fields: dict[str, Any]) -> Design:
    kinds: dict[str, tuple[type, ...]] = {"time": _NUMBER, "sensor": (str,), "weight": _NUMBER}
    kinds |= {"experiment": (str,)} if "experiments" in fields else {}
    schedule = {name: _list(_field(fields, "schedule", dict), name, *kinds[name]) for name in kinds}
    repeats = _field(fields, "repeats", dict if "experiments" in fields else int) if "repeats" in fields else None
    if "experiments" not in fields:
        if "experiment" in fields["schedule"]:
            raise InputError("the entry 'experiments' is missing.")
        return Design(_controls(fields), schedule, repeats=repeats)
    parts = {name: _controls(entry) for name, entry in _named(fields, "experiments").items()}
    for name in (name for name in schedule["experiment"] if name not in parts):
        raise InputError(unknown("experiment", name[:60], parts))
    return Design(parts, schedule, repeats=repeats)


def _controls(fields: dict[str, Any]) -> ControlValues:
    """Those of one experiment."""
    entries = _named(fields, "controls")
    controls = {name: _list(entry, "values", *_NUMBER) for name, entry in entries.items()}
    times = (
        {name: _list(entry, key, *_NUMBER) for name, entry in entries.items() if key in entry}
        for key in ("switches", "ramps")
    )
    return ControlValues(controls, *times)


def _stages(entries: dict[str, Any]) -> pd.DataFrame:
    columns = {}
    for name, entry in entries.items():
        dtype, kinds = _COLUMN_TYPES[_choice(entry, "type", list(_COLUMN_TYPES))]
        columns[name] = pd.Series(_list(entry, "values", *kinds), dtype=dtype)
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("the columns of 'stages' differ in length.")
    return pd.DataFrame(columns)


def _field(fields: dict[str, Any], name: str, *kinds: type) -> Any:
    if name not in fields:
        raise InputError(f"the entry {name!r} is missing.")
    return _typed(f"the entry {name!r}", fields[name], kinds)


def _list(fields: dict[str, Any], name: str, *kinds: type) -> list[Any]:
    return [_typed(f"each item of {name!r}", item, kinds) for item in _field(fields, name, list)]


def _named(fields: dict[str, Any], name: str) -> dict[str, Any]:
    """A list of objects by their names."""
    entries = _list(fields, name, dict)
    named = {_field(entry, "name", str): entry for entry in entries}
    if len(named) < len(entries):
        raise InputError(f"{name!r} repeats a name.")
    return named


def _choice(fields: dict[str, Any], name: str, choices: list[str]) -> str:
    if (chosen := _field(fields, name, str)) not in choices:
        raise InputError(unknown(name, chosen[:60], choices))
    return chosen


def _typed(what: str, value: Any, kinds: tuple[type, ...]) -> Any:
    if type(value) not in kinds:
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{what} must be of type {expected}, not {type(value).__name__}.")
    return value
