"""`--precision NAME=SHARE`: the relative standard errors that a plan must reach."""

from collections.abc import Mapping
from typing import Any

from pyoed.checks import as_number, is_number
from pyoed.errors import InputError
from pyoed.formats.petab.options import ALL, read_share, read_targets
from pyoed.problem.problem import Problem

USUAL_CEILING = 200  # the most readings, where the command is given a precision and no budget


def read_precisions(given: Any) -> dict[str, float]:
    """Shares by name, from a dict or from texts such as `k=0.1` and `A@60=10%`."""
    texts = [] if given is None else [given] if isinstance(given, str) or is_number(given) else given
    pairs = given.items() if isinstance(given, Mapping) else (str(text).rpartition("=")[::2] for text in texts)
    found = {}
    for name, share in pairs:
        if not str(name).strip():
            raise InputError(f"Write a precision as NAME=SHARE, such as k=0.1 for 10%; got {share!r}.")
        number = read_share(share)
        if as_number(f"The precision of {name!r}", number, above=0) >= 2:
            raise InputError(f"The precision of {name!r} is a share. For {number:g}%, write {number / 100:g}.")
        found[str(name).strip()] = number
    return found


def with_precise(target: Any, precisions: Mapping[str, float]) -> dict[str, str]:
    """The targets' texts by label, with each name that has a precision among them."""
    texts = read_targets(target)
    return texts | {name: name for name in precisions if name not in texts}


def by_label(problem: Problem, precisions: Mapping[str, float]) -> dict[str, float]:
    """The precisions under the problem's names. A prediction's label may have gained its condition."""
    known, found = {*problem.targets, *problem.first.model.parameters}, dict[str, float]()
    for name, share in precisions.items():
        meant = [label for label in problem.targets if name in (ALL, label.rpartition("@")[0])]
        found |= dict.fromkeys(meant if meant and name not in known else [name], share)
    return found
