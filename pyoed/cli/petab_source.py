"""A problem from a PEtab study: its next experiments, under the posterior of its data."""

import argparse
from pathlib import Path

import pandas as pd

from pyoed.cli.design_flags import OFFERS, PETAB_OFFERS
from pyoed.cli.folder import POSTERIOR, PROTOCOLS, RANKING, PlanFolder
from pyoed.cli.source import Source
from pyoed.errors import InputError
from pyoed.formats.petab.design_space import DesignSpace
from pyoed.formats.petab.remarks import design_cautions, design_notes, offer_notes
from pyoed.formats.petab.writing import check_unused, is_marked, write_tables
from pyoed.formats.protocol import is_unused
from pyoed.inference.check import Check
from pyoed.numerics.deadline import Deadline
from pyoed.probability.prior import Prior
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result
from pyoed.problem.status import Status
from pyoed.report.data_fit import Earlier
from pyoed.tables.writing import write_table
from pyoed.workflow.checkpoint import Checkpoint
from pyoed.workflow.explore import Exploration, explore, explored_options, first_round, plain_options
from pyoed.workflow.plan import shortlisted
from pyoed.workflow.posterior import Sampling, given_samples, plan_cautions, sample_posterior, summary
from pyoed.workflow.precision import USUAL_CEILING, read_precisions, with_precise
from pyoed.workflow.study import read_petab


class Measurements:
    """A PEtab study and its posterior, as both commands get them."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.study = options, (study := read_petab(options.problem))
        if not study.nominal:
            raise InputError(f"{options.problem} estimates no parameter, so there is nothing to learn. Estimate some.")
        is_unfilled = study.contents.empty and is_marked(options.problem)
        protocols = [options.problem.parent.parent / name for name in PROTOCOLS if is_unfilled]
        for path in (path for path in protocols if path.is_file() and not is_unused(path)):
            raise InputError(
                f"{path} has been filled in, but {study.contents.empty} reading(s) have no value in the PEtab tables, "
                "which alone are read. Copy the values into measurements.tsv, and remove the rows that have none."
            )
        if options.posterior and options.draws:
            raise InputError("--draws says how long to sample, but --posterior gives the samples. Keep one.")
        self.sensors = list(study.data["sensor"].unique())
        self._given = given_samples(study, options.posterior) if options.posterior else None
        self._sampling = Sampling(
            options.seed, options.engine, options.draws, options.search_bounds, options.time_limit
        )
        self._checkpoint = Checkpoint(study, options.out, self._sampling)

    def posterior(self, seconds: float, folder: PlanFolder) -> Prior:
        """That of `--posterior`, or the one that an earlier run left in the folder, or else a new one."""
        folder.claim()
        if self._given is not None:
            return self._given
        if (found := self._checkpoint.load()) is not None:
            print("Taking up the posterior that an earlier run found for the same model and data.", flush=True)
        else:
            sizes = f"{len(self.study.nominal)} parameters from {len(self.study.data)} measurements"
            print(f"Finding the posterior of {sizes}.", flush=True)
            self._checkpoint.save(found := sample_posterior(self.study, self._sampling, seconds))
        if not folder.has_plan() and not folder.is_foreign(POSTERIOR):  # the samples are of use even if the rest fails
            with folder.replacing() as draft:
                _write_samples(found, draft)
        print(f"  {summary(found)}", flush=True)
        return found

    def check(self, seconds: float, folder: PlanFolder) -> Check:
        options = self.options
        self.study.asking(options.target)  # a wrong one is refused before the sampling
        posterior = self.posterior(seconds, folder)
        return self.study.check(posterior=posterior, target=options.target, seed=options.seed, engine=options.engine)


class PEtab(Source):
    """What `pyoed design` does for a PEtab problem: sample the posterior of its data, and offer its design space."""

    prior: Prior
    _explored: Exploration | None = None

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options)
        if (budget := options.budget or USUAL_CEILING * bool(options.precision)) < 1:
            raise InputError("Say how many new readings there may be, as in --budget 12, or give a --precision.")
        offer = {name: getattr(options, name) for name in OFFERS + PETAB_OFFERS}
        offer["target"] = with_precise(options.target, read_precisions(options.precision))
        self._measurements = Measurements(options)
        self.study = self._measurements.study
        contents = self.study.contents
        if options.explore:
            self._allowed = explored_options(contents, budget, options.knock_down, **offer)
            self.space = first_round(contents, self._allowed)
            old = [name for name in self.space.readouts if name not in self._allowed.new_observables]
            self.draft = self.space.draft(old or list(self.space.readouts)[:1])
        else:
            self.space = DesignSpace(contents, plain_options(budget, options.knock_down, **offer))
            self.draft = self.space.draft()
        if options.resolution:  # under the name that --vary took
            options.resolution = [(self.space.varied.get(name, name), step) for name, step in options.resolution]

    def units(self, problem: Problem) -> dict[str, str]:
        """The user's units, also under the problem's names: `y.1` for the observable `y`, `initial S` for `S`."""
        given, space, routine = super().units(problem), self.space, self.space.model.routine
        aliases = {sensor: each.observable for sensor, each in space.examples.items()}
        aliases |= {control: name for name, control in space.controls.items()}
        found = {name: given[alias] for name, alias in aliases.items() if alias in given} | given
        present = {*problem.sensors, *problem.model.controls, *(routine.items if routine else ())}
        absent = {*aliases, *aliases.values(), *self.study.contents.observables} - present
        return {name: unit for name, unit in found.items() if name not in absent}

    def check_unused(self, folder: PlanFolder) -> None:
        check_unused(self.study.contents, folder.path / "petab")
        if not self.options.posterior and folder.is_foreign(POSTERIOR):
            path = folder.path / POSTERIOR
            raise InputError(
                f"{path} is not as this command wrote it, and would be replaced. Choose another folder or, to design "
                f"under it, add --posterior {path}."
            )

    def learn(self, time_limit: float, folder: PlanFolder) -> bool:
        self.prior = self._measurements.posterior(time_limit, folder)
        return getattr(self.prior, "status", None) is Status.INTERRUPTED

    def problem(self, deadline: Deadline) -> Problem:
        seed, engine = self.options.seed, self.options.engine
        if not self.options.explore:
            return shortlisted(self.space, self.prior, seed, engine)
        print("Ranking new assays and knock-downs.", flush=True)
        self._explored = found = explore(self.study.contents, self._allowed, self.prior, seed, engine, deadline)
        self.space, self.ranking = found.space, found.ranking
        return found.problem

    def write(self, design: Design, draft: Path) -> None:
        write_tables(self.space, design, draft / "petab", self.options.out / "petab")
        if self.ranking is not None:
            write_table(self.ranking.reset_index(), draft / RANKING)
        if not self.options.posterior:
            _write_samples(self.prior, draft)

    def earlier(self) -> Earlier:
        return Earlier(self.study.problem, self.study.design, self.study.data, self.prior)

    def notes(self, problem: Problem, design: Design) -> list[str]:
        notes = [f"The plan builds on the posterior of {len(self.study.data)} earlier measurements."]
        if self.options.posterior:
            notes = [f"The plan builds on the samples in {self.options.posterior.name}."]
        if self.ranking is not None:
            notes.append(
                f"Of {len(self.ranking)} candidates, the search chose among the leaders; {RANKING} ranks them all. "
                "Each new assay is taken to give its species in the model's units, with no unknown scale."
            )
        elif len(problem.parts) < len(self.space.bases):
            notes.append(
                f"Of the {len(self.space.bases)} possible experiments, the search chose among the {len(problem.parts)} "
                "that a screening found best."
            )
        return notes + design_notes(self.space, problem, design)

    def warnings(self, problem: Problem, result: Result) -> list[str]:
        assumed = design_cautions(self.study, self.space, problem, result.design)
        rough = plan_cautions(self.prior, problem, result.design, self.options.engine)
        rough += self._explored.cautions if self._explored else []
        return [*getattr(self.prior, "cautions", ()), *rough, *offer_notes(self.space, self.prior), *assumed]


def _write_samples(samples: Prior, draft: Path) -> None:
    points, masses = samples.summary_points
    table = samples.sample(len(points)) if masses.max() > masses.min() else pd.DataFrame(points, columns=samples.names)
    write_table(table, draft / POSTERIOR)
