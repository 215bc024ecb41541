"""Warnings, sorted by what the reader should do about them.

Warnings travel as text, in saved results too, so those from elsewhere are told apart by the way out that they name.
"""

import re
from collections.abc import Iterable

from pyoed.report.markup import Markup, joined, tag

_MEND, _CHECK, _COMPUTE = "Mend before the plan is run", "Check that this holds", "Compute for longer"
_PHRASES = {
    _MEND: r"design breaks|suffices\. At best|No design so far|cannot tell|not identif",
    _COMPUTE: r"time limit|--time-limit|[Ii]nterrupted|more time|for longer|better design may exist|mix slowly"
    r"|not converged|was rough",
}
_UNDERMINING = (
    r"design breaks|suffices\. At best|No design so far|will probably tell less|may be overstated|readings and targets"
)


def undermines(text: str) -> bool:
    """Whether a warning says that the plan falls short, or that its figures are too hopeful."""
    return bool(re.search(_UNDERMINING, text))


def section(cautions: Iterable[str]) -> Markup:
    groups: dict[str, list[str]] = {_MEND: [], _CHECK: [], _COMPUTE: []}
    for text in cautions:
        groups[next((kind for kind, phrases in _PHRASES.items() if re.search(phrases, text)), _CHECK)].append(text)
    return joined(
        tag("div", tag("h3", kind), tag("ul", *(tag("li", text) for text in texts)), kind="warnings")
        for kind, texts in groups.items()
        if texts
    )
