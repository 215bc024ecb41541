"""Design criteria: small objects that say what "informative" means."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from pyoed.checks import as_count, as_number, is_number
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import unknown
from pyoed.problem.statement import Statement

_METHODS = ("first-order", "exact")


class EIG(Statement):
    """The true expected information gain, in nats: the mutual information of parameters and readings.

    Args:
        draws: the draws from the prior on which the search tunes its best designs. The default suits
            the size of the gain and the cost of the model.
    """

    name = "eig"

    def __init__(self, draws: int | None = None) -> None:
        self.draws = None if draws is None else as_count("draws", draws, least=16)
        if (self.draws or 0) > 16_384:
            raise InputError(f"draws must be at most 16,384, got {self.draws:,}: the search costs its square.")


class Inst(Statement):
    """The instantaneous surrogate, in nats: each time's information as if nothing were read before."""

    name = "inst"

    def __init__(self) -> None:
        pass


class Tilt(Statement):
    """The Gaussian tilting surrogate, in nats. The defaults are the paper's.

    Each time's information is taken under the prior times `exp(-alpha/2 * d' F d)`, where `F` is the Fisher
    matrix of the earlier readings at a centre and `d` is the offset from that centre.

    Args:
        alpha: the tempering, in (0, 1]. "auto" takes at each time the largest that keeps the effective
            sample size at the share `keep` of the prior's.
        centres: how many centres to find among the prior nodes, or a list of parameter dicts. Each node
            is tilted about the nearest.
    """

    name = "tilt"

    def __init__(
        self,
        alpha: float | Literal["auto"] = 1.0,
        centres: int | Sequence[Mapping[str, float]] = 1,
        keep: float = 0.5,
    ) -> None:
        if alpha != "auto" and (isinstance(alpha, str) or not 0 < as_number("alpha", alpha) <= 1):
            raise InputError(f"alpha must lie in (0, 1], or be 'auto'; got {alpha!r}.")
        self.alpha = alpha
        if not is_number(centres) and not (isinstance(centres, list | tuple) and centres):
            raise InputTypeError(f"centres must be a count or a list of parameter dicts, got {centres!r}.")
        self.centres = centres if isinstance(centres, Sequence) else as_count("centres", centres)
        self.keep = as_number("keep", keep)
        if not 0 < self.keep < 1:
            raise InputError(f"keep must lie between 0 and 1, got {keep:g}.")


class Linearised(Statement):
    """The EIG of the model linearised at the reference, `ln det(I + prior covariance @ F) / 2`, in nats.

    Args:
        average: take its mean over the prior nodes, linearising at each.
        earlier: the Fisher matrix of earlier experiments; the gain is then what this one adds.
    """

    name = "linearised"

    def __init__(self, *, average: bool = False, earlier: Any = None) -> None:
        self.average = bool(average)
        self.earlier = earlier


def as_method(method: Any) -> str:
    """The name of a method for a population's Fisher matrix."""
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(unknown("method", method, _METHODS))
    return method


class Fisher(Statement):
    """A classical criterion on the Fisher matrix `F` at the reference.

    Args:
        kind: "a" minimises `tr inv(F)`, "d" maximises `ln det F`, "e" maximises the least eigenvalue.
        relative: measure errors relative to the values, so that units do not matter.
        average: take the criterion's mean over the prior nodes.
        earlier: the Fisher matrix of earlier experiments, which is added to `F`.
        method: for a population's matrix, as in `fisher_information`.
    """

    def __init__(
        self,
        kind: str,
        *,
        relative: bool = False,
        average: bool = False,
        earlier: Any = None,
        method: str = "first-order",
    ) -> None:
        self.method = as_method(method)
        self.kind = self.name = str(kind).lower()
        if self.kind not in ("a", "d", "e"):
            raise InputError(unknown("kind of Fisher criterion", kind, ("a", "d", "e")))
        self.relative = bool(relative)
        self.average = bool(average)
        self.earlier = earlier


Surrogate: TypeAlias = Inst | Tilt | Linearised | Fisher
Criterion: TypeAlias = EIG | Surrogate

_NAMED: dict[str, Criterion] = {
    "eig": EIG(),
    "tilt": Tilt(),
    "inst": Inst(),
    "linearised": Linearised(),
    "linearized": Linearised(),
    **{kind: Fisher(kind) for kind in "ade"},
}


def as_criterion(criterion: str | Criterion, others: Sequence[str] = ()) -> Criterion:
    """`others` are further names that the caller knows, for the message about an unknown one."""
    if isinstance(criterion, Criterion):
        return criterion
    if not isinstance(criterion, str):
        raise InputTypeError(f"A criterion is a name such as 'tilt' or an object such as Tilt(), got {criterion!r}.")
    if criterion.lower() not in _NAMED:
        raise InputError(unknown("criterion", criterion, [*_NAMED, *others]))
    return _NAMED[criterion.lower()]


def label(criterion: Criterion) -> str:
    """The criterion's name or, when it has options, its name followed by them."""
    if repr(criterion) == repr(_NAMED[criterion.name]):
        return criterion.name
    default = _NAMED[criterion.name].arguments()
    changed = {name: value for name, value in criterion.arguments().items() if repr(value) != repr(default[name])}
    shown = (f"{name}={value!r}" if isinstance(value, int | float | str) else name for name, value in changed.items())
    return f"{criterion.name}({', '.join(shown)})"
