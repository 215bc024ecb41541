"""The flags of `pyoed design`, `pyoed check` and `pyoed replan`."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyoed.errors import InputError
from pyoed.formats.petab.options import USUAL_NOISE, DesignOptions, read_names, read_number, read_times
from pyoed.workflow.explore import USUAL_KNOCK_DOWN
from pyoed.workflow.precision import read_precisions

OFFERS = ("times", "observables", "conditions", "experiments", "replicates", "target")
PETAB_OFFERS = ("vary", "new_observable", "new_noise", "detection_limit", "new_scale", "perturb")
"""With `OFFERS`, the flags that are keywords of `DesignOptions.of`. A Python problem takes none of these."""
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_flags(parser: argparse.ArgumentParser) -> None:
    _add_common(parser, "what to learn; repeat it for several (default for PEtab: all but scales, offsets and noise)")
    add = parser.add_argument
    add("--budget", type=_positive, metavar="N", help="the number of readings (default: a Python problem's own)")
    precision = "find the least budget for this relative standard error; repeat it for several"
    add("--precision", type=_checked(read_precisions), action="append", metavar="NAME=SHARE", help=precision)
    add("--criterion", help="eig, or d for a prior that is a point guess, unless you name another")
    add("--resolution", type=_step, action="append", metavar="NAME=STEP", help="the step in which an input is set")
    add = parser.add_argument_group(
        "what may be done (default: what was measured, or a Python problem's own)"
    ).add_argument
    lists: dict[str, Any] = {**_SEVERAL, "type": _checked(read_names), "metavar": "ID"}
    times = "candidate times, such as 1,2,5 or 0:60:5 or inf"
    add("--times", type=_checked(read_times), metavar="T", help=times, **_SEVERAL)
    add("--observables", help="the observables, or sensors, that may be read", **lists)
    add("--conditions", help="the conditions, or experiments, to choose among", **lists)
    add("--experiments", type=_count, metavar="K", help="run at most so many (default for PEtab: 3)")
    add("--replicates", type=_count, metavar="R", help="the most readings of one observable at one time")
    add = parser.add_argument_group("what else may be done, for PEtab; repeat a flag for several").add_argument
    add("--vary", metavar="ID[=LOW:HIGH]", help="design this value of the conditions", **_repeated("vary"))
    add("--explore", action="store_true", help="rank each species as an assay, and each rate and amount knocked down")
    add("--knock-down", type=_number, metavar="FACTOR", help=f"for --explore (default: {USUAL_KNOCK_DOWN})")
    perturb = "offer a condition in which this rate or initial amount is multiplied"
    add("--perturb", metavar="ID=FACTOR[@CONDITION]", help=perturb, **_repeated("perturb"))
    add("--new-observable", metavar="ID=FORMULA", help="offer an assay that has not been used yet", action="append")
    add("--new-noise", metavar="[ID=]SD", help=f"its log-normal noise (default: {USUAL_NOISE})", action="append")
    add("--detection-limit", metavar="[ID=]LIMIT", help="the least value that it can read", action="append")
    add("--new-scale", help="old observables, or all, whose new readings have a scale of their own", **lists)


def add_check_flags(parser: argparse.ArgumentParser) -> None:
    _add_common(parser, "a prediction or a formula whose interval is wanted; repeat it for several")


def add_replan_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM", help="a Python file that defines `problem`")
    add("protocol", type=Path, metavar="PROTOCOL", help="the protocol, with the values that have been read")
    add("--now", type=_number, required=True, metavar="T", help="the model's time, before which all is kept")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--criterion", help="eig, or d for a prior that is a point guess, unless you name another")
    add("--time-limit", type=_positive, default=300, metavar="SECONDS", help="for all of it (default: %(default)s)")
    add("--unit", type=_pair, action="append", metavar="NAME=UNIT", help="a label for time, an input or a sensor")
    add("--start", metavar="CLOCK", help="when the run started, such as '2027-03-01 08:00', for clock times")


def _add_common(parser: argparse.ArgumentParser, target: str) -> None:
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM", help="a PEtab YAML file, or a Python file that defines `problem`")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--target", action="append", metavar="NAME|FORMULA@TIME[@CONDITION]", help=target)
    add("--time-limit", type=_positive, default=300, metavar="SECONDS", help="for all of it (default: %(default)s)")
    add("--unit", type=_pair, action="append", metavar="NAME=UNIT", help="a label for time, an input or a sensor")
    add = parser.add_argument_group("the posterior").add_argument
    add("--posterior", type=Path, metavar="FILE", help="samples to take for it, one column a parameter")
    add("--draws", type=_count, metavar="N", help="sample until it is worth so many independent draws")
    add("--search-bounds", action="store_true", help="seek it in all the bounds, not near the nominal values")


def _checked(read: Callable[[str], object]) -> Callable[[str], str]:
    """A flag's type that keeps its text, once `read` has accepted it."""

    def checked(text: str) -> str:
        try:
            read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return text

    return checked


def _repeated(keyword: str) -> dict[str, Any]:
    return {"type": _checked(lambda text: DesignOptions.of(1, **{keyword: text})), "action": "append"}


def _number(text: str) -> float:
    return float(_checked(read_number)(text))


def _positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above 0, got {text}")
    return int(number) if number.is_integer() else number


def _count(text: str) -> int:
    if not isinstance(number := _positive(text), int):
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text}")
    return number


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE; got {text!r}")
    return name.strip(), value.strip()


def _step(text: str) -> tuple[str, float]:
    name, value = _pair(text)
    return name, _positive(value)
