"""A run's summary as labelled lines, for the terminal and for notebooks. Imports neither torch nor matplotlib."""

import textwrap
from collections.abc import Sequence
from typing import Any

Line = tuple[str, str]

_INDENT = 10


def summary_lines(summary: dict[str, Any], region: Sequence[Line] = (), value_name: str = "u(0, x0)") -> list[Line]:
    """`region` describes a solution that has no single value."""
    figures = {"value": (value_name, ".8g"), "value_error": ("its error", ".2e"), "relative_error": ("RE", ".2e")}
    lines = [(label, format(summary[name], form)) for name, (label, form) in figures.items() if _has(summary, name)]
    if _has(summary, "corrected"):
        lines.append(("corrected", f"{summary['corrected']:.8g} ± {summary['half_width']:.2g} (95%)"))
    lines += [*region, estimate_line(summary)]
    if _has(summary, "converged"):
        reached = "reached" if summary["converged"] else "not reached; raise steps or time_limit, or loosen it"
        lines.append(("tolerance", reached))
    return lines + [("", summary["uncovered"])] * bool(summary.get("uncovered"))


def estimate_line(summary: dict[str, Any]) -> Line:
    if _has(summary, "estimated_error"):
        return "estimated", f"error {summary['estimated_error']:.1e} (relative L2, over the trained region)"
    return "estimated", f"error unknown{':' if summary.get('uncovered') else '; verify estimates it'}"


def as_text(lines: Sequence[Line]) -> list[str]:
    return [
        f"{label:{_INDENT - 1}} {text}"
        if label
        else textwrap.fill(text, 100, initial_indent=" " * _INDENT, subsequent_indent=" " * _INDENT)
        for label, text in lines
    ]


def _has(summary: dict[str, Any], name: str) -> bool:
    return summary.get(name) is not None
