"""The look of every figure, and how one gets into a page."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from cortiscope.io.wording import printable
from cortiscope.reports.parts.page import Picture

P = ParamSpec("P")

# Okabe and Ito's colours, which stay apart with colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
MODEL, BASELINE, CHANCE, UNUSABLE = COLOURS[0], "#7A8591", "#1C2530", "#D5D9DE"
FLAGGED, CAUTION = COLOURS[5], "#8A5A00"
AMOUNTS, SIGNED = "Blues", "RdBu_r"
"""The colour maps of values from zero up, and of values on both sides of it."""
MARKERS = "os^Dv"
WIDTH = 9.6

_STYLE: Any = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or each title is measured against the ticks, again and again
    "figure.dpi": 150,  # of the parts that are rasterised
    "legend.frameon": False,
    "text.parse_math": False,  # a label such as $x$ is the user's text
    "svg.fonttype": "none",  # the browser sets the text, so every script shows
    "svg.hashsalt": "cortiscope",
}


def drawn(description: str) -> Callable[[Callable[P, Figure]], Callable[P, Picture]]:
    """Turn a function that makes a figure into one that gives a picture in the common style."""

    def decorate(draw: Callable[P, Figure]) -> Callable[P, Picture]:
        @wraps(draw)
        def picture(*args: P.args, **kwargs: P.kwargs) -> Picture:
            encoded = base64.b64encode(_svg(partial(draw, *args, **kwargs))).decode()
            return Picture(f"data:image/svg+xml;base64,{encoded}", description)

        return picture

    return decorate


def _svg(draw: Callable[[], Figure]) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        # `savefig` would draw everything twice.
        FigureCanvasSVG(draw()).print_svg(buffer, metadata={"Date": None})
    return buffer.getvalue()


def figure(height: float, caveat: str = "", laid_out: bool = True) -> Figure:
    """Start a figure. It carries its caveat, so that a copy of it cannot lose it.

    One that is not `laid_out` places its own axes: with many, that is far quicker.
    """
    size = (WIDTH, height + 0.25 * bool(caveat))
    own = Figure(figsize=size)
    own.set_layout_engine("constrained" if laid_out else "none")
    if caveat:
        own.suptitle(caveat, x=0.995, ha="right", fontsize=9, color=CAUTION)
    return own


def class_colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [mpl.colormaps["turbo"](index / (count - 1)) for index in range(count)]


def short(name: str, most: int = 24) -> str:
    """Fit a user's name on an axis, without the control characters that SVG forbids."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"
