"""Small pictures that are part of a page."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any


def svg_source(draw: Callable[[Any], object], label: str) -> str:
    """What `draw` puts on an axes, as an SVG data URL. The margins are fixed: finding them costs more than drawing."""
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if not key.startswith("backend")}
    style |= {"svg.fonttype": "none", "svg.hashsalt": "pyoed", "font.size": 9, "axes.formatter.limits": (-3, 5)}
    style |= {"font.sans-serif": ["DejaVu Sans"], "axes.formatter.useoffset": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser brings its own fonts
        figure = Figure(figsize=(3.9, 2.15))
        ax = figure.add_axes((0.14, 0.23, 0.83, 0.67))
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(nbins=5)
        draw(ax)
        ax.set_xlabel(label, parse_math=False)
        ax.xaxis.set_label_coords(0.5, -0.22)
        file = io.StringIO()
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    picture = file.getvalue()
    picture = re.sub(r' d="[^"]*"', _shortened, picture[picture.index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(picture.encode(errors="replace")).decode()


def _shortened(path: re.Match[str]) -> str:
    """An SVG path with its coordinates cut to two decimals."""
    return re.sub(r"(?<=\.\d\d)\d+", "", path[0]).replace(" \n", "")
