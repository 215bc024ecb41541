"""The alternatives to a plan, best first."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyoed.errors import InputTypeError
from pyoed.planning.screening import Screening
from pyoed.problem.problem import Problem
from pyoed.problem.routine import perturbed_words
from pyoed.report.gains import MEANINGS
from pyoed.report.markup import Markup, bar, joined, number, table, tag
from pyoed.report.words import titles

_ROWS = 12
_NATS = "Each 0.69 nats halves what remains possible."


def check_ranking(ranking: Any) -> None:
    if ranking is None:
        return
    is_table = isinstance(ranking, pd.DataFrame) and len(ranking) > 0 and {"value", "stderr"} <= {*ranking.columns}
    if not is_table or not all(map(pd.api.types.is_numeric_dtype, (ranking["value"], ranking["stderr"]))):
        raise InputTypeError("ranking must be a table from pyoed.rank, or the `ranking` of study.explore.")


def section(problem: Problem, ranking: pd.DataFrame) -> Markup:
    """A table from `rank` or from `Study.explore`."""
    return _explored(ranking) if {"screened", "kind", "condition"} <= {*ranking} else _ranked(problem, ranking)


def _ranked(problem: Problem, ranking: pd.DataFrame) -> Markup:
    by = str(ranking.index.name or "candidate")
    label = next((each.criterion for each in ranking.attrs.get("results", {}).values()), "value")
    kind, names = label.partition("(")[0], titles(problem) if by == "experiment" else {}
    top, rows = ranking["value"].max(), []
    for name, (value, error) in ranking[["value", "stderr"]].head(_ROWS).iterrows():
        has_bar = kind in ("eig", "decision") and top > 0 and np.isfinite(value)
        rows.append([names.get(name, name), _figure(value, error), bar(value / top) if has_bar else ""])
    meaning = f"The value is {MEANINGS[kind]}. " if kind in MEANINGS else f"{_NATS} " * (kind == "eig")
    text = f"Each {by} is taken alone, with its best design for the budget. {meaning}{_cut(len(ranking))}"
    heading = "Gain (nats)" if kind == "eig" else label.capitalize()
    return joined([table([by.capitalize(), heading, ""], rows, "ranking"), tag("p", text, kind="aside")])


def _explored(ranking: pd.DataFrame) -> Markup:
    """The leaders and, so that the best of each kind is there to compare with, any such that lies further down."""
    gains, rows = ranking["value"].fillna(ranking["screened"]), []
    has_conditions = ranking["condition"].nunique() > 1
    is_shown = (np.arange(len(ranking)) < _ROWS) | ~ranking["kind"].duplicated()
    for name, row in ranking[is_shown].iterrows():
        gain, (item, _, factor) = gains[name], str(name).rpartition(" × ")
        words = {"new assay": f"New assay of {name}", "old assays": "The old assays again"}.get(row["kind"], name)
        words = perturbed_words(item, float(factor), imperative=True) if row["kind"] == "perturbation" else words
        figure = _figure(gain, row["stderr"]) if np.isfinite(row["value"]) or np.isnan(gain) else f"about {gain:.1f}"
        share = bar(gain / gains.max(), "even" * (row["kind"] == "old assays")) if gain > 0 else ""
        rows.append([joined([words, " ", tag("small", f"in {row['condition']}" * has_conditions)]), figure, share])
    text = (
        "Each candidate gets the whole budget, and a knock-down is read with the old assays. The plan may combine "
        f"them. A gain without its standard error comes from a rough screening. {_NATS} "
    )
    text += _cut(len(ranking), len(rows))
    return joined([table(["Candidate", "Gain (nats)", ""], rows, "ranking"), tag("p", text, kind="aside")])


def has_alternatives(problem: Problem) -> bool:
    """Whether `screened` has something to compare. Screening needs a prior, and runs that are alike."""
    is_plain = not (problem.has_rivals or problem.is_point_guess or problem.is_population)
    return is_plain and max(len(_sensors(problem)), len(problem.experiment_set.names)) > 1


def screened(problem: Problem, seed: int, engine: str) -> Markup:
    """A rough gain for each sensor alone and each experiment alone."""
    screening, sensors, parts = Screening(problem, seed, engine), _sensors(problem), []
    if len(sensors) > 1:
        gains = screening.gains(screening.experiments, [[name] for name in sensors])
        parts.append(_rough("Only the sensor", dict(zip(sensors, gains, strict=True))))
    if len(names := titles(problem)) > 1:
        parts.append(_rough("Only the experiment", {names[n]: screening.gains([n], [sensors])[0] for n in names}))
    text = (
        "A quick screening, in which each gets the whole budget, with the inputs in the middle of their ranges. It is "
        f"a guide to their order only; pyoed.rank gives their real values. {_NATS}"
    )
    return joined([*parts, tag("p", text, kind="aside")])


def _sensors(problem: Problem) -> list[str]:
    return list(dict.fromkeys(column.name for column in problem.columns))


def _rough(heading: str, gains: Mapping[str, float]) -> Markup:
    best = pd.Series(gains).dropna().sort_values(ascending=False, kind="stable")
    rows = [[name, f"about {gain:.1f}", bar(gain / (best.max() or 1))] for name, gain in best.head(_ROWS).items()]
    return joined([table([heading, "Gain (nats)", ""], rows, "ranking"), tag("p", _cut(len(best)), kind="aside")])


def _figure(value: float, error: float) -> str:
    if not np.isfinite(value):
        return "none"
    if not error > 0:
        return number(value, 4)
    decimals = int(np.clip(-np.floor(np.log10(error)), 0, 12))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _cut(count: int, shown: int = _ROWS) -> str:
    return f"Of {count}, the best {shown} are shown." * (count > shown)
