"""How often an experiment is run: a number, a range for the search to choose from, or what a design has settled."""

from typing import Any

from pyoed import checks
from pyoed.errors import InputError
from pyoed.size_limits import check_size


class Settled(int):
    """A number of repeats that a design states. It may be 0, and the budget need not pay for it."""

    choices: range | None = None
    """What the problem offered."""

    @classmethod
    def among(cls, count: int, choices: range | None) -> "Settled":
        settled = cls(count)
        settled.choices = choices
        return settled


def as_repeats(repeats: Any) -> int | range:
    """An experiment's `repeats`: a whole number, or an increasing range."""
    if isinstance(repeats, Settled):
        return repeats
    if not isinstance(repeats, range):
        check_size("repeats", count := checks.as_count("An experiment's repeats, unless they are a range,", repeats))
        return count
    choices = repeats if repeats.step > 0 else repeats[::-1]
    if not choices or choices[0] < 0 or choices[-1] < 1:
        raise InputError(f"repeats={repeats} must hold a positive number and no negative one, as range(0, 51) does.")
    check_size("repeats", choices[-1])
    return choices


def as_stated(what: str, count: Any) -> int:
    """A design's number of repeats."""
    check_size("repeats", number := checks.as_count(what, count, least=0))
    return number


def wording(choices: range) -> str:
    return f"{choices[0]} to {choices[-1]}" + f" in steps of {choices.step}" * (choices.step > 1)
