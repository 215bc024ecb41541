"""Pharmacometric data sets, as NONMEM and Monolix read them: dose records and observation records in one table."""

import numpy as np
import pandas as pd

from pyoed.arrays import Array, Mask
from pyoed.tables.cells.names import Names, fold
from pyoed.tables.cells.values import interpretations, is_missing, is_numeric, shown, stated_limit
from pyoed.tables.table import NOTES, Column, Table

OUTPUT = ("dvid", "ytype", "obsid", "observation id", "cmt")
"""The headings of a column that numbers the outputs."""

CENSORED = tuple(
    stem + ending
    for stem in ("cens", "censored", "censoring", "blq", "bql", "bloq", "blloq", "bdl", "below")
    for ending in ("", "fl", "fn", "flag", "_flag", " flag")  # CDISC ends a flag's name in FL or FN
)
"""The headings of a column that marks the readings below a detection limit."""

DATES = ("date", "dat1", "dat2", "dat3", "day", "datum")
"""The headings of a column that holds the day of a clock time."""

EVENT, _IGNORED, AMOUNT = ("evid", "event id"), ("mdv", "ignored observation"), ("amt", "amount")
ADDITIONAL, INTERVAL = ("addl", "additional doses"), ("ii", "interdose interval")
_DOSING = ("rate", "ss", "tinf", "adm", "dur")
_WORDS = {"yes": 1.0, "true": 1.0, "y": 1.0, "no": 0.0, "false": 0.0, "n": 0.0, "t": 1.0, "f": 0.0}


def is_records(table: Table, known: Names) -> bool:
    """Whether the file's headings, also those that the user skips, are those of such a data set."""
    keys = {each.key for each in (*table.columns, *table.skipped) if not known.heading_matches(each.heading)}
    if not known.names:  # any other heading may be a sensor's
        return bool(keys & {*EVENT, *_IGNORED})
    is_monolix = "amount" in keys and bool(keys & {"id", "y", "observation"})
    return is_monolix or bool(keys & {*EVENT, *_IGNORED, "amt", "dv"})


def drop_comments(table: Table, known: Names) -> None:
    """Remove the records that are commented out by their first character, even if the user skips the first column.

    In any table that is `#` before a number, where other records start with a bare number, or a lone C in a column
    headed `C`. In a pharmacometric data set it is also any `#`, `@` or `;`, a C in place of a number or a note or
    before one, and any letter in a column headed `C`.
    """
    first = min((*table.columns, *table.skipped), key=lambda column: column.position, default=None)
    if first is None:
        return
    texts = ["" if is_missing(cell) else str(cell).strip() for cell in first.cells]
    has_numbers = any(map(is_numeric, texts))
    if is_records(table, known):
        marked = [
            text[:1] in ("#", "@", ";")
            or (first.key == "c" and text[:1].isalpha())
            or (first.key in NOTES and text in ("C", "c"))
            or (has_numbers and text[:1] in ("C", "c") and (not text[1:2].strip() or is_numeric(text[1:])))
            for text in texts
        ]
    elif known.heading_matches(first.heading) or not known.names:
        return
    else:
        is_flag = first.key == "c" and set(texts) == {"", "C"}
        marked = [
            (is_flag and text == "C") or (has_numbers and text[:1] == "#" and is_numeric(text[1:])) for text in texts
        ]
    for column in (each for each in (*table.columns, *table.skipped) if each.key == "id" and each is not first):
        if any(map(is_numeric, column.cells)):  # the columns were moved after the record was marked
            marked = [own or str(cell).startswith("#") for own, cell in zip(marked, column.cells, strict=True)]
    if any(marked):
        table.remarks.append(f"Left out {table.row_list(np.flatnonzero(marked))}, marked as a comment.")
        table.keep(~np.array(marked))
    if (
        first in table.columns
        and first.key == "c"
        and all(is_missing(cell) or cell in (0, "0") for cell in first.cells)
    ):
        table.columns.remove(first)


def keep_observations(table: Table, known: Names, doses_read: bool = False) -> None:
    """Remove the doses and other events, and the columns that describe them."""
    event, ignored, amount = (_take(table, known, keys) for keys in (EVENT, _IGNORED, AMOUNT))
    if event is None and ignored is None and amount is None and marks_doses(table):
        amount = _take(table, known, ("dose",))
    events = np.zeros(len(table.rows)) if event is None else codes(table, event)
    observed = events == 0
    if ignored is not None:
        observed &= codes(table, ignored) == 0
    elif amount is not None and event is None:
        observed = codes(table, amount) == 0
        _refuse_both(table, amount, ~observed, known)
    runs = pd.Series(observed).groupby(table.series())
    resets = np.isin(events, (3, 4)) & (runs.cumsum() > 0) & (runs.cumsum() < runs.transform("sum"))
    pooled = any(column.selected and len(set(column.cells)) > 1 for column in table.columns)
    for row in np.flatnonzero(resets & (not pooled))[:1]:
        assert event is not None
        text = "a reset starts another occasion here. Choose one with select=, by a column such as OCC."
        raise table.error(row, event, text)
    while _take(table, known, (*ADDITIONAL, *INTERVAL, *_DOSING)):
        pass
    if not observed.all():
        if not doses_read:
            table.remarks.append(
                f"Left out the doses and other records that are no observations, in "
                f"{table.row_list(np.flatnonzero(~observed))}. The doses that count are those of the model."
            )
        if ignored is not None and (lost := ~observed & (events == 0) & _below(table)).any():
            rows, lead = table.row_list(np.flatnonzero(lost)), "Left out" if doses_read else "Among them are"
            table.remarks.append(f"{lead} readings below the limit, in {rows}. To use them, set MDV to 0.")
        table.keep(observed)


def marks_doses(table: Table) -> bool:
    """Whether a column `DOSE` has an amount in some rows only, and so is no label of a group."""
    amounts = [as_code(cell) for column in table.columns if column.key == "dose" for cell in column.cells]
    return 0 in amounts and any(amounts) and not np.isnan(amounts).any()


def _below(table: Table) -> Mask:
    """The rows that say, by a flag or in place of a value, that they lie below a detection limit."""
    marked = np.zeros(len(table.rows), dtype=bool)
    for column in table.columns:
        is_flag = column.key in CENSORED
        marked |= [as_code(cell) == 1 if is_flag else stated_limit(cell) is not None for cell in column.cells]
    return marked


def _take(table: Table, known: Names, keys: tuple[str, ...]) -> Column | None:
    """Remove and return the first column with one of these headings, unless a sensor has that name."""
    found = [each for each in table.columns if each.key in keys and not known.heading_matches(each.heading)]
    if found:
        table.columns.remove(found[0])
    return found[0] if found else None


def as_code(cell: object) -> float:
    """A flag or an amount as a number: 0 for a missing entry or `no`, 1 for `yes` or `BLQ`, and NaN for other text."""
    if is_missing(cell):
        return 0.0
    if stated_limit(cell) == "":
        return 1.0
    point, comma = interpretations(cell)
    return point if point == point else comma if comma == comma else _WORDS.get(fold(cell), np.nan)


def as_codes(table: Table, column: Column | None) -> Array:
    """`as_code` of each cell. A column that is absent holds zeros."""
    return np.zeros(len(table.rows)) if column is None else np.array([as_code(cell) for cell in column.cells], float)


def codes(table: Table, column: Column) -> Array:
    """`as_code` of each cell. Other text is refused."""
    numbers = as_codes(table, column)
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise table.error(row, column, f"{shown(column.cells[row])} is not a number. Write one, or a dot for none.")
    return numbers


def _refuse_both(table: Table, amount: Column, dosed: Mask, known: Names) -> None:
    """Refuse a value in a dose record. It is ambiguous: NONMEM passes over it, and Monolix reads it."""
    keys = ("dv", "y", "value", "observation", "conc", "concentration")
    for column in table.columns:
        if column.key in keys or known.heading_matches(column.heading):
            for row in (row for row in np.flatnonzero(dosed).tolist() if as_code(column.cells[row]) != 0):
                raise table.error(
                    row,
                    amount,
                    "this row holds both a dose and a value, which may or may not be a reading. Add a column MDV "
                    f"with 0 for readings and 1 otherwise, or read every row with columns={{{amount}: None}}.",
                )
