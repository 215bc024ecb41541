"""What is known of the parameters before the experiment."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree

from pyoed import checks, display
from pyoed.arrays import Array, Indices
from pyoed.errors import InputError, InputTypeError
from pyoed.messages import listed, unknown
from pyoed.probability.component import Component
from pyoed.probability.links import Exponential, Identity, Interval, Link, marginal
from pyoed.probability.random_numbers import generator, pick, sobol
from pyoed.size_limits import check_size
from pyoed.tables.options import Options
from pyoed.tables.readers.samples import find_samples
from pyoed.tables.sources.arviz import is_posterior

_MIXED_ATOMS = 64  # the most weighted samples that can be mixed with a continuous prior


class Prior(ABC):
    """A distribution over named parameters. Make one with the constructors below.

    Wherever a prior is expected, a dict of frozen SciPy distributions or numbers will do too.
    """

    names: list[str]

    @staticmethod
    def normal(mean: Mapping[str, float], covariance: ArrayLike | None = None, *, sd: Any = None) -> "Prior":
        """A normal prior, with a `covariance` matrix or independent standard deviations `sd`."""
        return _gaussian(_values("mean", mean), covariance, sd, Identity())

    @staticmethod
    def lognormal(median: Mapping[str, float], covariance: ArrayLike | None = None, *, sd: Any = None) -> "Prior":
        """A log-normal prior. `covariance` or `sd` is that of the natural logarithms."""
        logarithms = {name: np.log(value) for name, value in _values("median", median, above=0).items()}
        return _gaussian(logarithms, covariance, sd, Exponential())

    @staticmethod
    def uniform(bounds: Mapping[str, Sequence[float]]) -> "Prior":
        """A uniform prior on a box, from `{name: (low, high)}`."""
        links = {}
        for name, pair in _entries("bounds", bounds, '{"a": (5, 10)}').items():
            ends = checks.as_vector(f"The bounds of {name!r}", pair)
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(f"The bounds of {name!r} must be (low, high) with low < high, got {pair!r}.")
            links[name] = Interval(*ends)
        size = len(links)
        return ContinuousPrior(list(links), [Component(1.0, np.zeros(size), np.eye(size), tuple(links.values()))])

    @staticmethod
    def mixture(priors: Sequence["Prior | Mapping[str, Any]"], weights: ArrayLike | None = None) -> "Prior":
        """A mixture of priors over the same parameters, by default with equal weights."""
        if not isinstance(priors, list | tuple) or not priors:
            raise InputTypeError("Prior.mixture takes a non-empty list of priors.")
        masses = checks.as_masses("The mixture's weights", weights, len(priors))
        names = as_prior(priors[0]).names
        parts = [(mass, as_prior(prior).reordered(names)) for mass, prior in zip(masses, priors, strict=True) if mass]
        samples = [(mass, part) for mass, part in parts if isinstance(part, SamplePrior)]
        if len(samples) == len(parts):
            values = np.concatenate([part.values for _, part in samples])
            return SamplePrior(names, values, np.concatenate([mass * part.masses for mass, part in samples]))
        return ContinuousPrior(
            names, [replace(each, weight=mass * each.weight) for mass, part in parts for each in part.as_components()]
        )

    @staticmethod
    def from_samples(table: Any, weights: ArrayLike | str | None = None) -> "Prior":
        """A prior on a table, a file or an ArviZ posterior, one column a parameter. `weights` may name a column."""
        if isinstance(table, str | os.PathLike) or is_posterior(table):
            if weights is not None:
                raise InputError(
                    "The weights of a file or a posterior come from its column 'weight'. For others, pass a DataFrame."
                )
            table, weights = find_samples(table, Options())
            check_size("parameters", len(table.columns), "Choose some with pyoed.read_samples.")
        try:
            frame = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise InputTypeError(f"Samples must be a table with a column for each parameter: {error}") from None
        check_size("prior samples", len(frame), "Thin them first.")
        if isinstance(weights, str):
            if weights not in frame.columns:
                raise InputError(unknown("weights column", weights, [str(name) for name in frame.columns]))
            frame, weights = frame.drop(columns=weights), frame[weights]
        check_size("parameters", len(frame.columns), "Choose some of the columns.")
        if frame.empty:
            raise InputError("The table of samples is empty. Give a row a sample and a column a parameter.")
        names = checks.as_names("The samples' columns", list(frame.columns))
        values = np.stack([checks.as_vector(f"The samples of {name!r}", frame[name]) for name in names], axis=1)
        masses = checks.as_masses("The samples' weights", weights, len(values))
        return SamplePrior(names, values[masses > 0], masses[masses > 0])

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Randomised quasi-Monte Carlo draws [count, parameters]: unbiased, but not independent."""

    @abstractmethod
    def as_components(self) -> list[Component]:
        """The prior as a mixture of components."""

    @abstractmethod
    def reordered(self, names: Sequence[str]) -> "Prior":
        """The same prior with its parameters in the order of `names`."""

    @property
    @abstractmethod
    def summary_points(self) -> tuple[Array, Array]:
        """Points [count, parameters] and masses [count] from which moments and quantiles are taken."""

    def sample(self, count: int, seed: int = 0) -> pd.DataFrame:
        """`count` draws, a row each."""
        count, rng = checks.as_count("count", count), generator(seed)
        check_size("prior samples", count)
        return pd.DataFrame(rng.permutation(self.draw(count, rng)), columns=self.names)

    @property
    def mean(self) -> pd.Series:
        points, masses = self.summary_points
        return pd.Series(masses @ points, index=self.names)

    @property
    def covariance(self) -> pd.DataFrame:
        points, masses = self.summary_points
        centred = points - masses @ points
        return pd.DataFrame((masses * centred.T) @ centred, index=self.names, columns=self.names)

    @property
    def is_point(self) -> bool:
        """Whether this is a single guess, with no uncertainty."""
        return not np.ptp(self.summary_points[0], axis=0).any()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, median and central interval of mass `level`."""
        if not 0 < checks.as_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, got {level}.")
        points, masses = self.summary_points
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        median, lower, upper = np.quantile(points, shares, axis=0, weights=masses, method="inverted_cdf")
        columns = {"mean": self.mean, "sd": np.sqrt(np.diag(self.covariance)), "median": median}
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index=self.names)

    def __repr__(self) -> str:
        return f"Prior\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        """The title and the cautions are those of the text, also for a posterior."""
        return display.as_html(repr(self).partition("\n")[0], {}, self.summary(), getattr(self, "cautions", ()))

    def _order(self, names: Sequence[str]) -> list[int]:
        checks.match_names("the prior", "parameter", self.names, names)
        return [self.names.index(name) for name in names]


class ContinuousPrior(Prior):
    """A mixture of `components`. Every prior but a table of samples has this form."""

    def __init__(self, names: Sequence[str], components: Sequence[Component]) -> None:
        if not names:
            raise InputError("The prior is empty. Give an entry for each parameter.")
        self.names = list(names)
        self.components = list(components)

    def draw_normals(self, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """The component [count] and the standard normals [count, parameters] behind `draw`."""
        mixed = len(self.components) > 1
        uniforms = sobol(count, len(self.names) + mixed, rng)
        weights = np.array([component.weight for component in self.components])
        return pick(weights, uniforms[:, 0]), special.ndtri(uniforms[:, int(mixed) :])

    def transform(self, labels: Indices, normals: Array) -> Array:
        """Parameters [count, parameters] from each draw's component and normals."""
        if len(self.components) == 1:
            return self.components[0].transform(normals)
        values = np.empty_like(normals)
        for label in np.unique(labels):
            values[labels == label] = self.components[label].transform(normals[labels == label])
        return values

    def jacobian(self, labels: Indices, normals: Array) -> Array:
        """The derivative of `transform`, [count, parameters, normals]."""
        slopes = np.empty((*normals.shape, normals.shape[1]))
        for label in np.unique(labels):
            slopes[labels == label] = self.components[label].jacobian(normals[labels == label])
        return slopes

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.transform(*self.draw_normals(count, rng))

    def as_components(self) -> list[Component]:
        return self.components

    def reordered(self, names: Sequence[str]) -> "Prior":
        order = self._order(names)
        if list(names) == self.names:
            return self
        return ContinuousPrior(names, [component.reordered(order) for component in self.components])

    @property
    def is_point(self) -> bool:
        return not any(component.factor.any() for component in self.components) and super().is_point

    @property
    def summary_points(self) -> tuple[Array, Array]:
        count = 2**14
        return self.draw(count, np.random.default_rng(0)), np.full(count, 1 / count)


class IndependentPrior(ContinuousPrior, Mapping[str, Any]):
    """A prior made from a dict of SciPy distributions and numbers. It still reads as that dict."""

    def __init__(self, marginals: Mapping[str, Any]) -> None:
        self._marginals = dict(marginals)
        parts = [marginal(name, distribution) for name, distribution in marginals.items()]
        mean, spread = (np.array([part[column] for part in parts]) for column in (1, 2))
        super().__init__(list(marginals), [Component(1.0, mean, np.diag(spread), tuple(part[0] for part in parts))])

    def __getitem__(self, name: str) -> Any:
        return self._marginals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)


class SamplePrior(Prior):
    """A discrete prior: `masses` [samples] on the rows of `values` [samples, parameters].

    A posterior has the `links` of its prior, so that smoothing it keeps to the same support. It is `curved` if
    its ridges are too thin for that.
    """

    curved = False  # older pickles lack it
    seen: tuple[pd.DataFrame, ...] = ()  # the data that a posterior has counted
    groups: Indices | None = None  # [samples]: for a sampled posterior, the independent part that each belongs to
    origin: Any = None  # for a posterior, the prior and the data that give its density

    def __init__(
        self, names: Sequence[str], values: Array, masses: Array, links: Sequence[Link] = (), curved: bool = False
    ) -> None:
        self.names = list(names)
        self.values = values
        self.masses = masses
        self.links = tuple(links)
        self.curved = curved

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        order = self._stratified
        return self.values[order[pick(self.masses[order], sobol(count, 1, rng)[:, 0])]]

    @cached_property
    def _stratified(self) -> Indices:
        """An order in which near samples are near, so that stratified draws cover them evenly."""
        spread = self.values.std(axis=0)
        return KDTree(self.values / np.where(spread > 0, spread, 1), leafsize=1).indices

    def as_components(self) -> list[Component]:
        if len(self.values) > _MIXED_ATOMS:
            raise InputError(
                f"At most {_MIXED_ATOMS} samples can be mixed with a continuous prior. "
                "Draw from that one with .sample() and mix the two sets of samples."
            )
        size = len(self.names)
        pairs = zip(self.masses, self.values, strict=True)
        return [Component(mass, row, np.zeros((size, size)), (Identity(),) * size) for mass, row in pairs]

    def reordered(self, names: Sequence[str]) -> "Prior":
        order = self._order(names)
        if list(names) == self.names:
            return self
        links = [self.links[j] for j in order if self.links]
        prior = SamplePrior(names, self.values[:, order], self.masses, links, self.curved)
        prior.seen, prior.groups, prior.origin = self.seen, self.groups, self.origin
        return prior

    @property
    def summary_points(self) -> tuple[Array, Array]:
        return self.values, self.masses


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, pd.DataFrame):
        raise InputTypeError("The prior is a table. Pass pyoed.Prior.from_samples(table).")
    entries = _entries("prior", prior, '{"a": stats.norm(1, 0.1)}')
    for name in (name for name, each in entries.items() if isinstance(each, Prior)):
        raise InputTypeError(f"The prior holds a whole Prior for each name. Pass one of them, as in prior[{name!r}].")
    return IndependentPrior(entries)


def _entries(what: str, given: Any, example: str) -> dict[str, Any]:
    """One for each parameter. A prior holds a matrix of them by them, so their number is checked first."""
    if isinstance(given, Mapping | pd.Series):
        check_size("parameters", len(given))
    return checks.as_mapping(what, given, example)


def _values(what: str, values: Any, above: float | None = None) -> dict[str, float]:
    pairs = _entries(what, values, '{"a": 1.0}').items()
    return {name: checks.as_number(f"The {what} of {name!r}", value, above=above) for name, value in pairs}


def _gaussian(mean: dict[str, float], covariance: Any, sd: Any, link: Link) -> Prior:
    names = list(mean)
    if (covariance is None) == (sd is None):
        raise InputTypeError("Give either a covariance matrix or sd=, the standard deviations.")
    if covariance is not None:
        what = "The prior's covariance"
        factor = checks.cholesky(what, checks.as_symmetric(what, covariance, len(names), names))
    else:
        if hasattr(sd, "items"):
            checks.match_names("sd", "parameter", list(dict(sd)), names)
            sd = [sd[name] for name in names]
        spread = checks.as_vector("sd", sd)
        if len(spread) not in (1, len(names)) or (spread <= 0).any():
            raise InputError(f"sd must be one positive number, or one for each of {listed(names)}.")
        factor = np.eye(len(names)) * spread
    return ContinuousPrior(names, [Component(1.0, np.array(list(mean.values())), factor, (link,) * len(names))])
