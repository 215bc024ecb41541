"""`read_petab`: a study that can be checked, and whose next experiments can be planned."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pyoed.checks import as_number
from pyoed.errors import InputTypeError, PyOEDWarning
from pyoed.formats.petab.assays import species
from pyoed.formats.petab.contents import read_contents
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.options import DesignOptions
from pyoed.formats.petab.perturbations import initial_amounts, rates
from pyoed.formats.petab.remarks import design_cautions, offer_notes
from pyoed.formats.petab.study import MeasuredStudy
from pyoed.formats.petab.writing import write_tables
from pyoed.inference.check import Check, check_posterior
from pyoed.inference.posterior import Posterior
from pyoed.numerics.deadline import limited
from pyoed.planning.smallest import smallest
from pyoed.probability.prior import Prior, as_prior
from pyoed.problem.design import Design, as_design
from pyoed.problem.problem import Problem, as_problem
from pyoed.problem.result import Result
from pyoed.report.check import check_units, write_check
from pyoed.tables.opening import as_path
from pyoed.workflow.checkpoint import Checkpoint
from pyoed.workflow.explore import Exploration, explore, explored_options, plain_options
from pyoed.workflow.plan import as_run, shortlisted, space_of
from pyoed.workflow.posterior import Sampling, given_samples, sample_posterior
from pyoed.workflow.precision import by_label, read_precisions, with_precise


def read_petab(path: str | os.PathLike[str]) -> "Study":
    """The study in a PEtab problem of version 1 or 2, from its YAML file. It needs the extra `pyoed[sbml]`."""
    return Study(read_contents(as_path(path)))


class Study(MeasuredStudy):
    """What has been measured, and what to measure next. `fit(study.problem, study.design, study.data)` fits it.

    Attributes:
        model: one model for all experiments, whose controls stand for the conditions.
        data: the measurements in the file's order: `experiment`, `time`, `sensor` and `value`.
        nominal: the nominal value of each estimated parameter, on the linear scale; NaN where the file has none.
    """

    def posterior(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        draws: int | None = None,
        search_bounds: bool = False,
        time_limit: float | None = 180,
        seed: int = 0,
        engine: str = "auto",
    ) -> Posterior:
        """The posterior under which the command plans: samples whose `cautions` say how far they hold.

        Args:
            out: a folder in which it is kept, and from which one that the command or an earlier call found is taken up.
            draws: the number of independent draws that the chains are to be worth; by default 2,048.
            search_bounds: seek it in all the bounds, and not from the nominal values.
        """
        seconds = math.inf if time_limit is None else as_number("time_limit", time_limit, above=0)
        sampling = Sampling(seed, engine, draws, search_bounds, seconds)
        if out is None:
            return sample_posterior(self, sampling, seconds)
        (folder := as_path(out)).mkdir(parents=True, exist_ok=True)
        checkpoint = Checkpoint(self, folder, sampling)
        if (found := checkpoint.load()) is None:
            checkpoint.save(found := sample_posterior(self, sampling, seconds))
        return found

    @property
    def species(self) -> list[str]:
        """The species and other states that a new observable could read."""
        return species(self.contents)

    @property
    def rates(self) -> list[str]:
        """The rate constants that can be perturbed, estimated and local ones too. A dose or a zero is none."""
        return rates(self.contents)

    @property
    def initial_amounts(self) -> list[str]:
        """The species and other states that can be perturbed: those that start above zero in some condition."""
        return initial_amounts(self.contents)

    def plan(
        self,
        prior: Prior | Mapping[str, Any] | str | os.PathLike[str],
        budget: float,
        *,
        times: Any = None,
        observables: Any = None,
        conditions: Any = None,
        vary: Any = None,
        experiments: int | None = None,
        replicates: int | None = None,
        target: Any = None,
        new_observable: Any = None,
        new_noise: Any = None,
        detection_limit: Any = None,
        new_scale: Any = None,
        perturb: Any = None,
        explore: bool = False,
        knock_down: float | None = None,
        precision: Any = None,
        seed: int = 0,
        engine: str = "auto",
    ) -> Problem:
        """The problem of the next `budget` readings, as `pyoed design` states it.

        Each keyword is the flag of that name, and takes its text, a list of texts or a dict.

        Args:
            prior: what is known now, such as `study.posterior()`, or a file of samples.
            times, observables, conditions: what is on offer; by default what was measured.
            vary: `{"dose": (0, 10)}`, values of the conditions that are designed too.
            experiments, replicates: the most experiments to run, and the most readings of one observable at one time.
            target: `"k"`, `"k1/k2"`, `"all"`, `"A@60@CONDITION"`, `"peak(A)@0:60@CONDITION"` or the same with `area`;
                a dict gives labels. A `Value`, `Peak` or `Area` of a formula is for the first condition. By default
                the estimated parameters, but for scales, offsets and noise parameters.
            new_observable: `{"total": "A + B"}`, assays that have not been used yet. A name that the
                study lacks is a new unknown scale.
            new_noise, detection_limit: their log-normal noise, 0.2 by default, and their limit. A number or a dict.
            new_scale: the old observables, or `"all"`, whose new readings have a scale and offsets of their own.
            perturb: `{"k": 0.2}` or `"k=0.2@CONDITION"`, candidates in which a rate or an initial amount is multiplied.
            explore, knock_down: offer the best candidates of the method `explore` too.
            precision: `{"k": 0.1}`, relative standard errors of targets. The problem's budget is then the least that
                reaches them, by `smallest`, and `budget` is the most that it may be.
        """
        shares, known = read_precisions(precision), self._as_prior(prior)
        offer = {"times": times, "observables": observables, "conditions": conditions, "vary": vary}
        offer |= {"experiments": experiments, "replicates": replicates, "target": with_precise(target, shares)}
        offer |= {"new_observable": new_observable, "new_noise": new_noise, "detection_limit": detection_limit}
        offer |= {"new_scale": new_scale, "perturb": perturb}
        if explore:
            problem = self.explore(known, budget, knock_down=knock_down, seed=seed, engine=engine, **offer).problem
        else:
            space = DesignSpace(self.contents, plain_options(budget, knock_down, **offer))
            _warn(offer_notes(space, known))
            problem = shortlisted(space, known, seed, engine)
        if not shares:
            return problem
        return problem.replace(budget=smallest(problem, rse=by_label(problem, shares), seed=seed, engine=engine).cost)

    def explore(
        self,
        prior: Prior | Mapping[str, Any] | str | os.PathLike[str],
        budget: float,
        *,
        knock_down: float | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        engine: str = "auto",
        **offer: Any,
    ) -> Exploration:
        """Rank every species as a new assay, and every rate and initial amount as a knock-down.

        It gives the `ranking`, and the `problem` of choosing among the leaders.

        Args:
            knock_down: the factor on each rate and amount; by default 0.2.
            time_limit: in seconds. It and Ctrl-C leave the remaining candidates unranked, with a warning.
            offer: the keywords of `plan`, but for `explore` and `precision`. Its new observables and perturbations
                are ranked too.
        """
        if "precision" in offer:
            raise InputTypeError("A ranking is for one budget. For a precision, call plan(..., explore=True).")
        options, known = explored_options(self.contents, budget, knock_down, **offer), self._as_prior(prior)
        with limited(time_limit) as deadline:
            found = explore(self.contents, options, known, seed, engine, deadline)
        _warn([*offer_notes(found.space, known), *found.cautions])
        return found

    def write(self, problem: Problem, design: Design | Result, folder: str | os.PathLike[str]) -> Path:
        """Write a design for a problem from `plan` as PEtab tables, and return the path of their `problem.yaml`.

        It lists the study's own tables too. Once the column `measurement` of `measurements.tsv` is filled in, it is
        the study of the next round. A warning says where the readings may tell less than the plan assumes.
        """
        space = space_of(self, problem := as_problem(problem).single())
        path = write_tables(space, run := as_run(space, problem, as_design(design)), as_path(folder))
        _warn(design_cautions(self, space, problem, run))
        return path

    def check(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        posterior: Prior | str | os.PathLike[str] | None = None,
        target: Any = None,
        units: Mapping[str, str] | None = None,
        draws: int | None = None,
        search_bounds: bool = False,
        time_limit: float | None = 180,
        seed: int = 0,
        engine: str = "auto",
    ) -> Check:
        """What the data so far determine and what they leave open, as `pyoed check` says it.

        Args:
            out: a folder for the page `check.html` and its tables. It keeps the posterior too.
            posterior: samples, or a file of them. By default those of the method `posterior`, which takes the last five
                arguments.
            target: as for `plan`. Each gets an interval.
            units: labels for `time` and the observables.
        """
        space = self.asking(target)
        check_units(units or {}, list(self.data["sensor"].unique()))
        if posterior is None:
            common = {"draws": draws, "search_bounds": search_bounds, "time_limit": time_limit}
            posterior = self.posterior(out, seed=seed, engine=engine, **common)  # type: ignore[arg-type]
        elif draws is not None or search_bounds:
            raise InputTypeError("draws and search_bounds say how to find a posterior, but one is given. Drop them.")
        known = self._as_prior(posterior)
        asked = space.problem(known) if space else None
        found = check_posterior(self.problem, self.design, self.data, known, asked, seed=seed, engine=engine)
        if out is not None:
            write_check(found, as_path(out), f"The data of {study_name(self.contents.files.path)}", units or {})
        return found

    def asking(self, target: Any) -> DesignSpace | None:
        """A least design space whose problem has these targets, or None if there are none."""
        first = self.contents.measurements[0]
        least = {"conditions": [first.experiment], "observables": [first.observable]}
        options = DesignOptions.of(1, target=target, **least)
        return DesignSpace(self.contents, options) if options.targets else None

    def _as_prior(self, prior: Any) -> Prior:
        return given_samples(self, as_path(prior)) if isinstance(prior, str | os.PathLike) else as_prior(prior)


def study_name(path: Path) -> str:
    """A study's name for a title: that of its file or else of a folder, if that is just "problem" or "petab"."""
    names = [path.stem, *(folder.name for folder in path.resolve().parents)]
    return next(name for name in names if name not in ("problem", "petab"))


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, PyOEDWarning, stacklevel=3)
