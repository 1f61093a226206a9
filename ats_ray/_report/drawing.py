"""The look that all charts share. No text of the user's goes into one: runs are told apart by letter and colour."""

import base64
import io
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

COLOURS = ("#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#0891b2", "#a16207", "#475569", "#65a30d", "#dc2626")
INK, FAINT = "#334155", "#e2e8f0"
HALF, WHOLE = 5.4, 11.2  # widths in inches

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#94a3b8",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 6),
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "svg.hashsalt": "ats-ray",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


class Chart(NamedTuple):
    title: str
    caption: str
    source: str  # a data URI
    wide: bool


def house_style() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


def blank_figure(width: float = HALF, height: float = 3.0) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def new_figure(width: float = HALF, height: float = 3.0, **grid: Any) -> tuple[Figure, Any]:
    figure = blank_figure(width, height)
    return figure, figure.subplots(**grid)


def finish(figure: Figure, title: str, caption: str) -> Chart:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Chart(title, caption, source, figure.get_figwidth() > HALF)


def letter(index: int) -> str:
    return chr(ord("A") + index)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]
