"""Practical identifiability: products and sums of parameters that are known far better than their members.

On the logarithms a product is a linear combination, so each is found by forward selection in a linear regression of
one loosely known parameter on the others. Its exponents are then rounded, as far as that costs little.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyoed.arrays import Array


@dataclass(frozen=True)
class Tuning:
    loose: float = 0.2  # the standard deviation of a logarithm from which a parameter is sought in combinations
    narrower: float = 0.25  # the most that a combination's spread may be of that of each of its terms
    members: int = 4
    rounding: float = 1.5  # by which simpler exponents may widen a combination


TUNING = Tuning()


class Combination(NamedTuple):
    """The product of the `members` to the powers `exponents`; without any, their sum."""

    members: tuple[int, ...]
    exponents: tuple[float, ...] = ()

    @property
    def kind(self) -> str:
        if not self.exponents:
            return "sum"
        return "product" if {*self.exponents} == {1} else "ratio" if {*self.exponents} == {1, -1} else "combination"

    def values(self, samples: Array) -> Array:
        """[count], for `samples` [count, parameters]."""
        own = samples[:, list(self.members)]
        return np.exp(np.log(own) @ self.exponents) if self.exponents else own.sum(axis=1)

    def formula(self, names: Sequence[str]) -> str:
        if not self.exponents:
            return " + ".join(names[index] for index in self.members)
        terms = sorted(zip(self.exponents, self.members, strict=True), key=lambda term: (term[0] < 0, term[1]))
        texts = (f"{'*/'[power < 0]}{names[j]}{f'^{abs(power):g}' * (abs(power) != 1)}" for power, j in terms)
        return "".join(texts)[1:]


def products(covariance: Array) -> list[Combination]:
    """Independent well-known products, simplest first, given the `covariance` [parameters, parameters] of the logs."""
    spreads = np.sqrt(np.diag(covariance))
    loose = np.flatnonzero(spreads > TUNING.loose).tolist()
    candidates = [each for first in loose for each in _explaining(first, loose, covariance)]
    found, rows = list[Combination](), np.zeros((0, len(spreads)))
    for _, each in sorted(candidates, key=lambda pair: (len(pair[1].members), pair[0])):
        row = np.zeros(len(spreads))
        row[list(each.members)] = each.exponents
        more = np.vstack([rows, row / np.linalg.norm(row)])
        if np.linalg.matrix_rank(more, 0.2) == len(more) and not any(
            {*old.members} <= {*each.members} for old in found
        ):
            found, rows = [*found, each], more
    return found


def _explaining(first: int, loose: list[int], covariance: Array) -> Iterator[tuple[float, Combination]]:
    """The first combination with `first` that is narrow enough, if any, after its share of its terms' spread."""

    def regression(others: list[int]) -> Array:
        slopes = np.linalg.lstsq(covariance[np.ix_(others, others)], covariance[others, first], rcond=None)[0]
        return np.append(1, -slopes)

    def spread(others: list[int], exponents: Array) -> float:
        return float(
            np.sqrt(np.maximum(exponents @ covariance[np.ix_([first, *others], [first, *others])] @ exponents, 0))
        )

    others: list[int] = []
    while len(others) < min(TUNING.members, len(loose)) - 1:
        options = [[*others, index] for index in loose if index != first and index not in others]
        others = options[np.argmin([spread(each, regression(each)) for each in options])]
        exact, members = regression(others), [first, *others]
        for step in (1, 0.5, 0.1, 0.01):
            exponents = np.round(np.round(exact / step) * step, 2)
            least = np.min(np.abs(exponents) * np.sqrt(np.diag(covariance))[members])
            width = spread(others, exponents)
            if width < TUNING.narrower * least and width <= TUNING.rounding * spread(others, exact) + 0.03 * least:
                order = np.argsort(members)
                exponents = exponents[order] * np.sign(exponents[order][0])
                yield step**-1 + width / least, Combination(tuple(sorted(members)), tuple(exponents.tolist()))
                return


def sums(samples: Array) -> list[Combination]:
    """The well-known sums of two loosely known parameters, given positive `samples` [count, parameters]."""
    spreads = np.log(samples).std(axis=0)
    pairs = map(Combination, combinations(np.flatnonzero(spreads > TUNING.loose).tolist(), 2))
    return [
        each
        for each in pairs
        if each.values(samples).std() < TUNING.narrower * samples[:, list(each.members)].std(axis=0).min()
    ]
