"""Rival models of one experiment, as a problem whose target is which of them is true."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from pyoed import checks
from pyoed.arrays import Array
from pyoed.errors import InputError, InputTypeError, SimulationError
from pyoed.messages import listed, unknown
from pyoed.probability.prior import Prior
from pyoed.problem.compatibility import in_order_of, misaligned, on_common_channels, unlike
from pyoed.problem.counterparts import with_counterparts
from pyoed.problem.problem import Problem
from pyoed.size_limits import check_size


class RivalPrior(Mapping[str, Prior]):
    """What is known of rival models: how probable each is and, by its name, the prior of its parameters.

    Attributes:
        log_probabilities: the logarithms, which keep their digits when a probability rounds to zero.
        log_errors: the standard error that sampling has left in the logarithm of each model's weight.
    """

    def __init__(self, priors: Mapping[str, Prior], log_weights: Array, log_errors: Array | None = None) -> None:
        self._priors, names = dict(priors), pd.Index(list(priors), name="model")
        self.log_probabilities = pd.Series(log_weights - special.logsumexp(log_weights), index=names)
        self.log_errors = pd.Series(0.0 if log_errors is None else log_errors, index=names)

    @property
    def probabilities(self) -> pd.Series:
        return np.exp(self.log_probabilities).rename("probability")  # type: ignore[attr-defined]

    @property
    def entropy(self) -> float:
        """The uncertainty about which model is true, in nats. No experiment gains more."""
        return float(special.entr(self.probabilities).sum())

    def __getitem__(self, name: str) -> Prior:
        if name not in self._priors:
            raise KeyError(unknown("model", name, self._priors))
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        return f"Prior of rival models\n{self.probabilities.to_string(float_format='{:.4g}'.format, header=False)}"


class Rivals(Problem):
    """What `rivals` gives. It has the attributes of its `first` problem, whose design space all share.

    Attributes:
        problems: each model's own problem, by name.
        weights: each model's prior probability.
        prior: both the weights and each model's prior.
    """

    def __init__(self, problems: Mapping[str, Problem], weights: Any = None) -> None:
        named = checks.as_mapping("problems", problems, '{"linear": problem, "saturating": other}')
        if len(named) < 2:
            raise InputError(f"It takes at least two rival models to tell them apart, got {len(named)}.")
        check_size("rival models", len(named))
        for name, problem in named.items():
            if not isinstance(problem, Problem) or isinstance(problem, Rivals):
                kind = type(problem).__name__
                raise InputTypeError(f"problems[{name!r}] must be the pyoed.Problem of one model, got {kind}.")
            problem.check_alike("The choice among rival models")
        leader, first = next(iter(named.items()))
        self.problems: dict[str, Problem] = {name: in_order_of(first, each) for name, each in named.items()}
        for name, problem in self.problems.items():
            if difference := unlike(first, problem) or misaligned(first, problem):
                raise InputError(f"Rivals share one experiment, but {leader!r} and {name!r} differ in {difference}.")
        self.prior = RivalPrior({name: each.prior for name, each in named.items()}, *_log_weights(weights, list(named)))
        self.weights: pd.Series = self.prior.probabilities
        self.targets, self._parts = {}, {}

    def __getattr__(self, name: str) -> Any:
        """The rivals share their design space, so the first one's stands for all."""
        if "problems" not in self.__dict__ or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.first, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Problem._names() and name != "prior":
            raise AttributeError(f"Rivals do not change once made. Use .replace({name}=...) for a copy.")
        super().__setattr__(name, value)

    def _is_outdated(self) -> bool:
        return "times" in self.__dict__

    @property
    def members(self) -> Mapping[str, Problem]:
        return self.problems

    def map(self, change: Callable[[Problem], Problem]) -> Self:
        changed = {}
        for name, problem in self.problems.items():
            with about(name):
                changed[name] = change(problem)
        return type(self)(changed, self.prior)

    def _as_given(self) -> dict[str, Any]:
        return {"weights": self.prior}

    def replace(self, **changes: Any) -> Self:
        """A copy with other `problems` or `weights`, or with an argument of every rival changed, such as `budget`.

        `prior` takes what `update` gives, or a dict of priors for some of the models. A sensor, experiment or
        constraint that is taken from this problem as it is stands for each rival's own.
        """
        problems = checks.as_mapping("problems", changes.pop("problems", self.problems), '{"linear": problem}')
        priors = changes.pop("prior", {})
        weights = changes.pop("weights", priors if isinstance(priors, RivalPrior) else self.prior)
        if isinstance(priors, Prior) or not set(checks.as_mapping("prior", priors, "{}")) <= set(problems):
            raise InputError(
                f"The prior of rivals is what update gives for them, or a dict of priors by model: {listed(problems)}."
            )
        for what in (what for what in ("model", "target") if what in changes):
            raise InputError(f"Rivals have no common {what}. Change one of .problems, and call pyoed.rivals again.")
        for name, problem in problems.items():
            if isinstance(problem, Problem) and (changes or name in priors):
                own = with_counterparts(changes, self.first, problem)
                own |= {"prior": priors[name]} if name in priors else {}
                with about(name):
                    problems[name] = problem.replace(**own)
        return type(self)(problems, weights)

    @cached_property
    def comparable(self) -> dict[str, Problem]:
        """The problems, restated where necessary so that each has a likelihood for the data that another simulates."""
        return on_common_channels(self.problems)

    def _shown(self) -> tuple[str, dict[str, str]]:
        models = [
            f"model {name!r}, of weight {self.weights[name]:.3g}: {', '.join(problem.model.parameters)}"
            for name, problem in self.problems.items()
        ]
        own = ("states", "parameters", "targets")
        shared = {name: text for name, text in super()._shown()[1].items() if name not in own}
        return "Problem of rival models", {"rivals": "\n".join(models), **shared, "sensors": ", ".join(self.sensors)}


def rivals(problems: Mapping[str, Problem], weights: Any = None) -> Rivals:
    """One problem whose target is which of several models is true.

    Args:
        problems: a problem for each model, by name. They have the same controls, candidate times, budget and names of
            sensors. States, parameters, priors, doses, events, outputs and the size of the noise are each one's own.
        weights: the models' prior probabilities, as a dict by name or a list; by default equal.
    """
    return Rivals(problems, weights)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Prefix the input and simulation errors raised inside with the model's name."""
    try:
        yield
    except (InputError, InputTypeError, SimulationError) as error:
        raise type(error)(f"In model {name!r}: {error}") from None


def _log_weights(weights: Any, names: list[str]) -> tuple[Array, Array | None]:
    """The models' log weights, and their standard errors if `weights` is a `RivalPrior`, else None."""
    if hasattr(weights, "items"):
        checks.match_names("weights", "model", checks.as_mapping("weights", weights, "{}"), names)
        if isinstance(weights, RivalPrior):
            if weights.log_probabilities.isna().any():
                raise InputError("This update was cut short before the models had probabilities. Give it more time.")
            return weights.log_probabilities[names].to_numpy(), weights.log_errors[names].to_numpy()
        weights = [weights[name] for name in names]
    with np.errstate(divide="ignore"):
        return np.log(checks.as_masses("The models' weights", weights, len(names))), None
