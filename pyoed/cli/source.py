"""Where a command gets its problem from."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from pyoed.cli.folder import PlanFolder
from pyoed.errors import InputError, PyOEDWarning
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline
from pyoed.problem.design import Design
from pyoed.problem.problem import Problem
from pyoed.problem.result import Result
from pyoed.report.data_fit import Earlier


class Source:
    """A kind of input file. The command calls `check_unused`, `learn`, `problem` and `write`, in that order.

    `draft` is the problem before `learn`, perhaps with a placeholder for the prior. The flags are checked against it
    before any slow work. `ranking` has the candidates that `problem` has explored, if any.
    """

    draft: Problem
    ranking: pd.DataFrame | None = None

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options

    def units(self, problem: Problem) -> dict[str, str]:
        """The labels of `--unit`, by the names of the problem's sensors and controls."""
        return dict(self.options.unit or ())

    def check_unused(self, folder: PlanFolder) -> None:
        """Refuse to lose what was filled into the files that `write` would replace."""

    def learn(self, time_limit: float, folder: PlanFolder) -> bool:
        """Find the posterior of earlier data, to design under. Returns whether Ctrl-C cut that short."""
        return False

    def problem(self, deadline: Deadline) -> Problem:
        """The problem to optimise, under the prior that `learn` found."""
        return self.draft

    def write(self, design: Design, draft: Path) -> None:
        """Add this kind of problem's own files to the plan in the folder `draft`."""

    def earlier(self) -> Earlier | None:
        """The data that `learn` took in, for the report."""
        return None

    def notes(self, problem: Problem, design: Design) -> list[str]:
        """Paragraphs for the report, under its answer."""
        return []

    def warnings(self, problem: Problem, result: Result) -> list[str]:
        """Warnings for the report and the terminal, beyond those of the search."""
        return []


def is_script(path: Path) -> bool:
    """Whether PROBLEM is a Python file rather than a PEtab one. Anything else is refused."""
    if path.is_dir():
        found = sorted(each.name for each in path.iterdir() if each.suffix.lower() in (".yaml", ".yml"))
        raise InputError(f"{path} is a folder. Give a PEtab YAML file in it. It has: {listed(found)}.")
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check its name and folder.")
    if path.suffix.lower() not in (".py", ".yaml", ".yml"):
        raise InputError(f"PROBLEM is a PEtab file that ends in .yaml, or a Python file that ends in .py; got {path}.")
    return path.suffix.lower() == ".py"


@contextmanager
def gathered() -> Iterator[list[str]]:
    """Collect the texts of pyoed's warnings in a list, without showing them. Other warnings are shown as usual."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", PyOEDWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: object) -> None:
            texts.append(str(message)) if issubclass(category, PyOEDWarning) else usual(message, category, *place)  # type: ignore[arg-type]

        warnings.showwarning = show  # type: ignore[assignment]
        yield texts
