"""What the next experiments may be and what they are to learn, from the command's flags or their keywords."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyoed.checks import as_count, as_number, is_number
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.target import Area, Peak, Prediction, Value
from pyoed.size_limits import LIMITS

ALL = "all"
USUAL_NOISE = 0.2  # of a new observable, unless the user gives it
_ABSURD_NOISE = 3.0  # a factor of 20 either way, so that it was meant as a percentage


class Perturbation(NamedTuple):
    """The rate or initial amount `name` is multiplied by `factor`: in `condition`, or else in each on offer."""

    name: str
    factor: float
    condition: str | None = None


class NewObservable(NamedTuple):
    """An assay that has not been used yet. `noise` is the standard deviation of the reading's natural logarithm."""

    formula: str
    noise: float = USUAL_NOISE
    detection_limit: float | None = None


@dataclass(frozen=True)
class DesignOptions:
    """The user's limits on the design space. None follows the earlier measurements."""

    budget: float
    times: Sequence[float] | None = None
    observables: Sequence[str] | None = None
    conditions: Sequence[str] | None = None
    vary: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)
    choose: int | None = None
    replicates: int | None = None
    targets: Mapping[str, str] = field(default_factory=dict)  # their texts, by label
    new_observables: Mapping[str, NewObservable] = field(default_factory=dict)
    new_scales: Sequence[str] = ()  # the observables whose new readings have a scale of their own
    perturbations: Sequence[Perturbation] = ()

    @classmethod
    def of(
        cls,
        budget: Any,
        *,
        times: Any = None,
        observables: Any = None,
        conditions: Any = None,
        vary: Any = None,
        experiments: Any = None,
        replicates: Any = None,
        target: Any = None,
        new_observable: Any = None,
        new_noise: Any = None,
        detection_limit: Any = None,
        new_scale: Any = None,
        perturb: Any = None,
        **others: Any,
    ) -> "DesignOptions":
        """The options of the flags with these names. Each is the flag's text, a list of them, or a dict."""
        for name in others:
            raise InputTypeError(unknown("keyword", name, list(inspect.signature(cls.of).parameters)[1:-1]))
        as_number("The budget", budget, least=1)
        return cls(
            budget,
            None if times is None else read_times(times),
            None if observables is None else read_names(observables),
            None if conditions is None else read_names(conditions),
            dict(read_range(*pair) for pair in _pairs("vary", vary)),
            None if experiments is None else as_count("experiments", experiments),
            None if replicates is None else as_count("replicates", replicates),
            read_targets(target),
            _new_observables(new_observable, new_noise, detection_limit),
            () if new_scale is None else read_names(new_scale),
            list(dict.fromkeys(each for pair in _pairs("perturb", perturb) for each in _perturbations(*pair))),
        )


def _items(given: Any) -> list[Any]:
    is_one = isinstance(given, str | Perturbation) or not isinstance(given, Iterable)
    return [] if given is None else [given] if is_one else list(given)


def _text(what: str, given: Any) -> str:
    if not isinstance(given, str):
        raise InputTypeError(f"{what} must be text, as for the command's flag; got {given!r}.")
    return given.strip()


def _pairs(what: str, given: Any) -> list[tuple[str, Any]]:
    """Names and values from a dict, or from texts `NAME=VALUE`. A bare name has the value None."""
    pairs: list[tuple[Any, Any]] = []
    for item in [given] if isinstance(given, Mapping) else _items(given):
        if isinstance(item, Mapping):
            pairs += item.items()
        elif isinstance(item, Perturbation):
            pairs.append((item.name, f"{item.factor}@{item.condition}" if item.condition else item.factor))
        else:
            name, sign, value = _text(what, item).partition("=")
            pairs.append((name, value.strip() if sign else None))
    return [(_text(f"A name in {what}", name), value) for name, value in pairs]


def read_number(given: Any) -> float:
    """A number, from itself or its text."""
    try:
        if (is_number(given) or isinstance(given, str)) and not math.isnan(number := float(given)):
            return number
    except ValueError:
        pass
    raise InputError(f"{given!r} is not a number.")


def read_share(given: Any) -> float:
    """A number, or a percentage such as `20%`."""
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    return read_number(given.strip()[:-1]) / 100 if is_percent else read_number(given)


def read_names(given: Any) -> list[str]:
    """Distinct names, from texts that may each list several between commas."""
    names = [name.strip() for item in _items(given) for name in _text("A name", item).split(",") if name.strip()]
    if not names:
        raise InputError("A list is empty. Give at least one name, or number.")
    return list(dict.fromkeys(names))


def read_times(given: Any) -> list[float]:
    """Times, from numbers and from texts such as `1,2,5`, `0:60:5` and `inf`."""
    found: list[float] = []
    for item in _items(given):
        for part in read_names(",".join(item.split())) if isinstance(item, str) else [item]:
            found += _range_of_times(part) if isinstance(part, str) and ":" in part else [read_number(part)]
    if not found:
        raise InputError("times is empty. Give the candidate times, or leave it out.")
    return list(dict.fromkeys(found))


def _range_of_times(text: str) -> list[float]:
    numbers = [read_number(each) for each in text.split(":")]
    if len(numbers) != 3 or not all(map(math.isfinite, numbers)) or numbers[2] <= 0 or numbers[1] < numbers[0]:
        raise InputError(f"Write a range as FIRST:LAST:STEP, such as 0:60:5; got {text!r}.")
    first, last, step = numbers
    if (count := (last - first) / step + 1 + 1e-9) > LIMITS["candidate times"] + 1:
        raise InputError(f"{text!r} is past the limit of {LIMITS['candidate times']:,} times.")
    return [float(f"{first + step * index:.12g}") for index in range(int(count))]


def read_range(name: str, given: Any) -> tuple[str, tuple[float, float] | None]:
    """A varied name with its bounds, from `LOW:HIGH` or a pair."""
    if given is None:
        return name, None
    ends = [read_number(each) for each in (given.split(":") if isinstance(given, str) else _items(given))]
    if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        raise InputError(f"Write ID=LOW:HIGH, such as dose=0:10; got {given!r} for {name!r}.")
    return name, (ends[0], ends[1])


def read_targets(given: Any) -> dict[str, str]:
    """The targets' texts by label. Without a dict, each is its own label."""
    pairs = given.items() if isinstance(given, Mapping) else ((each, each) for each in _items(given))
    return {_target_text(label): _target_text(text) for label, text in pairs}


def _target_text(given: Any) -> str:
    """A target's text, or the text that stands for a `Value`, a `Peak` or an `Area` of a formula."""
    if not isinstance(given, Prediction):
        return _text("A target", given)
    if not isinstance(given, Value | Peak | Area) or not isinstance(given.output, str) or given.controls:
        raise InputError(
            "For PEtab, a prediction is one value, peak or area of a formula, in one of the study's conditions. "
            'Write it as "A + B@60@CONDITION", "peak(A)@0:60@CONDITION" or "area(A)@0:60@CONDITION".'
        )
    if isinstance(given, Value):
        return f"{given.output}@{given.time:.15g}"
    start = given.between(-math.inf, math.inf)[0]
    window = f"{start:.15g}" * math.isfinite(start), "" if given.end is None else f"{given.end:.15g}"
    return f"{type(given).__name__.lower()}({given.output})@{':'.join(window)}"


def _perturbations(name: str, given: Any) -> list[Perturbation]:
    """Those of one id, from `FACTOR[,FACTOR][@CONDITION]`, a number or a list of them."""
    if not (items := _items(given)):
        raise InputError(f"The perturbation of {name!r} has no factor. Write it as {name}=0.2.")
    found = []
    for item in items:
        numbers, _, condition = item.partition("@") if isinstance(item, str) else (item, "", "")
        for number in numbers.split(",") if isinstance(numbers, str) else [numbers]:
            if (factor := as_number(f"The factor on {name!r}", read_number(number), least=0)) == 1:
                raise InputError(f"A factor of 1 leaves {name!r} as it is. For a knock-down to a fifth, give 0.2.")
            found.append(Perturbation(name, factor, condition.strip() or None))
    return found


def _new_observables(formulas: Any, noises: Any, limits: Any) -> dict[str, NewObservable]:
    texts: dict[str, str] = {}
    for name, formula in _pairs("new_observable", formulas):
        if formula is None and not name.isidentifier():
            raise InputError(f"The new observable {name!r} needs an id. Write it as ID=FORMULA, such as total={name}.")
        text = name if formula is None else _text(f"The formula of {name!r}", formula)
        if texts.setdefault(name, text) != text:
            raise InputError(f"The new observable {name!r} has two formulas. Give each its own id.")
    noise = _by_observable("new noise", noises, texts, read_share)
    limit = _by_observable("detection limit", limits, texts, read_number)
    for number in (each for each in noise.values() if each >= _ABSURD_NOISE):
        raise InputError(f"The new noise is relative to the reading. For {number:g}%, write {number / 100:g}.")
    return {name: NewObservable(text, noise.get(name, USUAL_NOISE), limit.get(name)) for name, text in texts.items()}


def _by_observable(what: str, given: Any, names: Mapping[str, str], read: Callable[[Any], float]) -> dict[str, float]:
    """A positive number by new observable, from `[ID=]NUMBER`. One without an id holds for all the others."""
    common: dict[str, float] = {}
    own: dict[str, float] = {}
    items = (
        [given] if isinstance(given, Mapping) else [str(each) if is_number(each) else each for each in _items(given)]
    )
    for name, value in _pairs(f"The {what}", items):
        number = as_number(f"The {what}", read(name if value is None else value), above=0)
        if not names or (value is not None and name not in names):
            other = f", and {name!r} is none" if names else ". Give one with --new-observable ID=FORMULA"
            raise InputError(f"A {what} is for new observables{other}. The observable table states the others'.")
        if value is not None:
            own[name] = number
        elif (common := common or dict.fromkeys(names, number)) != dict.fromkeys(names, number):
            raise InputError(f"The {what} is given twice. Say which observable each is for, as in ID={number:g}.")
    return common | own
