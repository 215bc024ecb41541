"""PEtab's parameter table: nominal values, bounds and priors."""

import math
from dataclasses import dataclass

from pyoed.errors import InputError
from pyoed.formats.petab.files import Files, Row, as_float, read_rows
from pyoed.formats.petab.priors import COUNTS, Bounded
from pyoed.size_limits import check_size

_SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}  # natural logarithms in one unit
_ON_SCALE = "parameterScale"
_FIRST_PRIORS = [f"{_ON_SCALE}{name}" for name in ("Uniform", "Normal", "Laplace")]
_FIRST_PRIORS += ["uniform", "normal", "laplace", "logNormal", "logLaplace"]
_SECOND_PRIORS = [*COUNTS, "log-uniform", "log-normal", "log-laplace"]
_PRIOR_COLUMNS = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}


@dataclass(frozen=True)
class Parameter:
    place: str
    nominal: float  # NaN if an estimated one has none
    prior: Bounded | None  # None if it is not estimated

    def distribution(self, name: str) -> Bounded | float:
        """Its prior or, if the bounds leave no room, its value."""
        if self.prior is None or self.prior.low == self.prior.high:
            return self.nominal if self.prior is None else self.prior.low
        try:
            return self.prior.checked()
        except InputError as error:
            raise InputError(f"{self.place}: {name!r} is estimated, but {error}") from None


def read_parameters(files: Files) -> dict[str, Parameter]:
    optional = ("parameterScale", "lowerBound", "upperBound", "nominalValue", *_PRIOR_COLUMNS[1], *_PRIOR_COLUMNS[2])
    found: dict[str, Parameter] = {}
    for row in read_rows(files.tables["parameter"], ("parameterId", "estimate"), optional):
        if (name := row.id("parameterId")) in found:
            raise row.refusal(f"the parameter {name!r} is also in {found[name].place}. Keep one.")
        found[name] = read_parameter(row, files.version)
    count = sum(each.prior is not None for each in found.values())
    check_size("parameters", count, f"Estimate fewer in {files.path}, and hold the others at their nominal values.")
    return found


def read_parameter(row: Row, version: int) -> Parameter:
    name = row.id("parameterId")
    if not row["estimate"]:
        raise row.refusal(f"estimate is empty. Say whether {name!r} is estimated.")
    estimated = row.choice("estimate", ("0", "1", "false", "true", "0.0", "1.0")) in ("1", "true", "1.0")
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if estimated and math.isinf(nominal):
        raise row.refusal(f"the nominalValue of {name!r} is {nominal}. Give a finite one.")
    return Parameter(row.place, nominal, _prior(row, version) if estimated else None)


def _prior(row: Row, version: int) -> Bounded:
    """The prior of an estimated parameter, with any logarithmic scale converted to the natural logarithm."""
    low, high = row.number("lowerBound"), row.number("upperBound")
    if low > high:
        raise row.refusal(f"the lowerBound {low:g} is above the upperBound {high:g}. Swap them.")
    kind_column, numbers_column = _PRIOR_COLUMNS[version]
    for other in (name for name in _PRIOR_COLUMNS[3 - version] if row[name]):
        raise row.refusal(f"{other} belongs to PEtab version {3 - version}. Use {kind_column} and {numbers_column}.")
    kind = row.choice(kind_column, _FIRST_PRIORS if version == 1 else _SECOND_PRIORS)
    if kind.startswith(_ON_SCALE):
        family, unit = kind.removeprefix(_ON_SCALE).lower(), _SCALES[row.choice("parameterScale", list(_SCALES))]
    else:
        family, unit = kind.removeprefix("log").lstrip("-").lower(), float(kind.startswith("log"))
    numbers = [as_float(part) for part in row.parts(numbers_column)]
    if family == "uniform" and (not numbers or kind == "log-uniform"):  # these ends are on the linear scale
        numbers = numbers or [low, high]
        if unit:
            numbers = [math.log(each) if each > 0 else -math.inf if each <= 0 else each for each in numbers]
    else:
        numbers = [each * (unit or 1) for each in numbers]
    if len(numbers) != COUNTS[family] or any(map(math.isnan, numbers)):
        raise row.refusal(
            f"a {kind} prior takes {COUNTS[family]} number(s), but {numbers_column} is {row[numbers_column][:60]!r}. "
            "Part them with a semicolon."
        )
    return Bounded(family, tuple(numbers), bool(unit), low, high)
