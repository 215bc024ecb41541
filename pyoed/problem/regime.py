"""The experiment in which a prediction is made: its own controls, for as long as it takes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array
from pyoed.checks import as_mapping
from pyoed.errors import InputError
from pyoed.problem.control import Control, following
from pyoed.problem.control_values import ControlValues
from pyoed.problem.experiment_set import ExperimentSet
from pyoed.problem.setting import Setting
from pyoed.problem.target import Functional, Quantity, leaves


class Regime(NamedTuple):
    setting: Setting
    controls: Array  # flat
    times: Array  # increasing

    @classmethod
    def of(cls, prediction: Functional, setting: Setting, where: str = "a prediction's controls") -> "Regime":
        """From the problem's `setting`, whose controls keep their switches if the horizon has to grow."""
        start, times = setting.model.t0, prediction.times(setting.model.t0, setting.horizon)
        given = _given(prediction, where)
        own = {name: each for name, each in given.items() if isinstance(each, Control)}
        for name in (name for name, each in own.items() if not np.array_equal(*each.bounds())):
            raise InputError(f"In {where}: {name!r} has a range. Give its values, or a Control.fixed.")
        stated = {
            name: each.replace(movable=False, min_duration=None)
            for name, each in setting.controls.items()
            if each.movable
        }
        if stated and not isinstance(prediction.controls, ControlValues):  # bare values take the stated switches
            setting = setting.under({**setting.controls, **stated}, setting.horizon)
        flat = setting.control_vector(
            given | dict.fromkeys(own, 0) if own else prediction.controls if given else {}, where
        )
        if not own and not setting.is_past(times).any():
            return cls(setting, flat, times)
        after = [
            last + setting.span for each in own.values() if each.switches is not None for last in each.switches[-1:]
        ]
        rules, fixed, horizon = (
            setting.control_rules,
            {},
            max(setting.horizon, *times[np.isfinite(times)], *after, start),
        )
        for name, part in rules.slices.items():
            values = own[name].bounds()[0] if name in own else flat[part]
            edges = own[name].edges(setting.horizon, start) if name in own else rules.edges_under(name, flat)
            if len(values) == len(edges) and edges[-2] >= edges[-1]:
                raise InputError(
                    f"In {where}: the last ramp of {name!r} ends at the horizon, so it must begin earlier."
                )
            fixed[name] = following(values, edges, horizon)
        longer = setting.under(fixed, horizon)
        longer.check_doses()
        return cls(longer, longer.control_vector({}), times)


def _given(prediction: Functional, where: str) -> dict[str, object]:
    return as_mapping(where, {} if prediction.controls is None else prediction.controls, '{"feed": [0, 1]}')


def check_predictions(
    targets: Mapping[str, Quantity], setting: Setting, experiments: ExperimentSet, controls: Mapping[str, Control]
) -> None:
    """Refuse a prediction before the start, or without a value for each control. `controls` are the problem's own."""
    for label, quantity in targets.items():
        for prediction in (each for each in leaves(quantity) if isinstance(each, Functional)):
            where = f"the controls of the {type(prediction).__name__} {label!r}"
            setting.check_started(f"The target {label!r}", prediction.times(setting.model.t0, setting.horizon))
            listed = {name: each for name, each in _given(prediction, where).items() if not isinstance(each, Control)}
            experiments.check_regime(listed, controls, where)
            Regime.of(prediction, setting, where)
