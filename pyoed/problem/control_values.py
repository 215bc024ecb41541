"""The values of a design's controls, together with their times."""

from typing import Any

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_mapping, as_vector
from pyoed.errors import InputError


class ControlValues(dict[str, Any]):
    """The values by control, of one experiment. They carry their times, so that no design made from them loses those.

    Attributes:
        switches: for a piecewise-constant control, the times between its values, where they are known.
        ramps: for a piecewise-linear one, the time of each value.
    """

    def __init__(self, controls: Any, switches: Any = None, ramps: Any = None) -> None:
        given = as_mapping("A design's controls", controls, '{"feed": [0, 1]}')
        super().__init__(
            (name, as_vector(f"The values of control {name!r}", each, limit="control values"))
            for name, each in given.items()
        )
        self.switches, self.ramps = _times("switches", switches), _times("ramps", ramps)
        for name, times in self.switches.items():
            if len(self.get(name, ())) != len(times) + 1:
                raise InputError(f"{len(times)} switches of {name!r} need {len(times) + 1} values among the controls.")
        for name, times in self.ramps.items():
            if len(self.get(name, ())) != len(times) or len(times) < 2 or (np.diff(times) <= 0).any():
                raise InputError(f"The ramps of {name!r} need an increasing time for each of at least two values.")
            if name in self.switches:
                raise InputError(f"Control {name!r} has both switches and ramps. Give one of them.")
        if isinstance(controls, ControlValues):
            for own, known, more in ((self.switches, controls.switches, 1), (self.ramps, controls.ramps, 0)):
                free = (name for name in self if name not in self.switches and name not in self.ramps)
                own |= {
                    name: known[name]
                    for name in free
                    if len(self[name]) - more == len(known.get(name, ())) and name in known
                }

    def has_times_of(self, other: "ControlValues") -> bool:
        """Whether the times agree up to rounding, where both know them. The values must be as many."""
        pairs = ((self.switches, other.switches), (self.ramps, other.ramps))
        return not (self.switches.keys() & other.ramps or self.ramps.keys() & other.switches) and all(
            np.allclose(ours[name], theirs[name], rtol=1e-13, atol=0)
            for ours, theirs in pairs
            for name in ours.keys() & theirs
        )


def _times(what: str, given: Any) -> dict[str, Array]:
    known = as_mapping(what, {} if given is None else given, '{"feed": [2.5]}')
    return {name: as_vector(f"The {what} of {name!r}", times) for name, times in known.items()}
