"""HTML in which text stays text: whatever is not already `Markup` is escaped."""

import html
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"  # the browser then fetches and runs nothing


class Markup(str):
    """Finished HTML."""


def joined(children: Iterable[Any]) -> Markup:
    return Markup("".join(each if isinstance(each, Markup) else html.escape(str(each)) for each in children))


def tag(element: str, *children: Any, **attributes: Any) -> Markup:
    """An element. `kind` stands for the attribute `class`."""
    pairs = {("class" if name == "kind" else name): value for name, value in attributes.items() if value != ""}
    opening = element + "".join(f' {name}="{html.escape(str(value))}"' for name, value in pairs.items())
    return Markup(f"<{opening}>" if element in ("img", "meta") else f"<{opening}>{joined(children)}</{element}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], kind: str = "") -> Markup:
    head = tag("thead", tag("tr", *(tag("th", each, scope="col") for each in headings)))
    return tag("table", head, tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows)), kind=kind)


def bar(share: float, kind: str = "") -> Markup:
    """A bar that fills a `share` of its track."""
    return tag("span", tag("i", style=f"width:{100 * np.clip(share, 0, 1):.1f}%"), kind=f"bar {kind}".strip())


def number(value: float, digits: int = 3) -> str:
    """The value to `digits` significant digits, with an exponent only if it is very large or very small."""
    if value == 0 or 1e-4 <= abs(value) < 1e7:
        return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
    return f"{value:.{digits}g}"


def apart(numbers: ArrayLike, narrowest: ArrayLike | None = None) -> list[str]:
    """The values as text, with enough digits to show their range, or that of the `narrowest`."""
    span = np.asarray(numbers if narrowest is None else narrowest)
    digits = 2 + np.log10(np.abs(span).max() / np.ptp(span)) if np.ptp(span) > 0 else 3
    return [number(value, int(np.clip(digits + 0.5, 3, 12))) for value in np.asarray(numbers)]


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{number(100 * share, 1)}%"


def series(words: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: float, noun: str) -> str:
    return f"{count:,g} {noun}{'' if count == 1 else 's'}"


def warnings_box(cautions: list[str]) -> Markup:
    if not cautions:
        return tag("p", "There are no warnings.", kind="aside")
    items = tag("ul", *(tag("li", text) for text in cautions))
    return tag("section", tag("h2", counted(len(cautions), "warning")), items, kind="warnings")


def document(title: str, body: list[Markup]) -> str:
    """A whole page, with its style."""
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(resources.files(__package__).joinpath("page.css").read_text("utf-8"))),
    ]
    return f"<!DOCTYPE html>\n{tag('html', tag('head', *head), tag('body', tag('main', *body)), lang='en')}\n"
