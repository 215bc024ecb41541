"""The bench steps behind a model that has several experiments built in, as one from PEtab has.

Such a model applies its conditions by internal controls and events. Protocols and plots show these steps instead.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Change(NamedTuple):
    """A cell of a condition table: from `time` on, `item` has this setting. A pre-equilibration's time is -inf."""

    time: float
    item: str
    setting: float | str


class Procedure(NamedTuple):
    """The changes of one experiment. With `equilibrates`, the system reaches its steady state before `start`."""

    start: float
    equilibrates: bool
    changes: tuple[Change, ...]


class Routine(NamedTuple):
    """The procedure of each experiment, and the parts of the model that only serve to apply them.

    `selectors` are the controls that apply a procedure. The first holds the experiment's number, from 1. Without any,
    all procedures are alike.
    `events` is how many of the model's first events apply conditions.
    `plan` has the options of `study.plan`, if that made the model, and `titles` says by name what each of its
    experiments is, in words.
    """

    procedures: tuple[Procedure, ...]
    selectors: tuple[str, ...]
    events: int
    plan: object = None
    titles: tuple[tuple[str, str], ...] = ()

    def followed(self, controls: Mapping[str, Any]) -> Procedure:
        """The procedure that these values of the controls select."""
        number = round(controls[self.selectors[0]][0]) if self.selectors else 1
        return self.procedures[min(max(number, 1), len(self.procedures)) - 1]

    @property
    def items(self) -> list[str]:
        """The names that any procedure sets."""
        return list(dict.fromkeys(change.item for each in self.procedures for change in each.changes))


def perturbed_words(name: str, factor: float, imperative: bool = False) -> str:
    """Such as "STAT5 knocked down to 20%", or as a step, "Knock STAT5 down to 20%"."""
    if factor >= 1:
        return f"Raise {name} {factor:g}-fold" if imperative else f"{name} raised {factor:g}-fold"
    extent = f"down to {100 * factor:g}%" if factor else "out"
    return f"Knock {name} {extent}" if imperative else f"{name} knocked {extent}"
