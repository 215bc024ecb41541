"""What is done at the bench, for a model that has several conditions built in."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Change(NamedTuple):
    """A setting that no control stands for. The `time` is -inf while the system equilibrates."""

    time: float
    item: str
    setting: float | str


class Procedure(NamedTuple):
    """With `equilibrates`, the system runs to its steady state until the `start`."""

    start: float
    equilibrates: bool
    changes: tuple[Change, ...]


class Routine(NamedTuple):
    """Protocols and pictures show these `procedures` in place of the devices by which the model follows them.

    Those are its equilibration, its first so many `events`, and the `selectors`: controls that hold the number of
    the procedure, from 1. Without any, all procedures are alike.
    """

    procedures: tuple[Procedure, ...]
    selectors: tuple[str, ...]
    events: int

    def followed(self, controls: Mapping[str, Any]) -> Procedure:
        number = round(controls[self.selectors[0]][0]) if self.selectors else 1
        return self.procedures[min(max(number, 1), len(self.procedures)) - 1]

    @property
    def items(self) -> list[str]:
        return list(dict.fromkeys(change.item for each in self.procedures for change in each.changes))
