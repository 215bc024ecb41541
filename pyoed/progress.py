"""Progress of long work, on a terminal and in notebooks."""

import sys
from typing import Any


def progress_bar(description: str, total: int | None, show: bool | None = None) -> Any:
    """A tqdm bar that appears after a second of work. By default it stays out of pipes and logs."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        delay = 1.0
    else:
        delay = 0.0
    layout = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    return tqdm(
        desc=description, total=total, disable=not show, delay=delay, leave=False, miniters=0, bar_format=layout
    )
