"""A board's ranking score against blur and against time, as SVG."""

import io
import warnings
from collections.abc import Mapping, Sequence
from itertools import count

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bokehbench.protocol.measures import Column

Styles = Mapping[str, tuple[str, str]]  # the colour and the symbol of each method
_STYLE = {"svg.hashsalt": "bokehbench", "svg.fonttype": "none", "text.parse_math": False, "font.size": 12}
_SYMBOLS = "osD^v<>PX*d"
# Matplotlib's usual ten colours, and then others that are told from those at a glance.
_COLOURS = (
    *(f"C{number}" for number in range(10)),
    "black",
    "navy",
    "lime",
    "magenta",
    "gold",
    "maroon",
    "teal",
    "tan",
)


def styles_for(rankings: Sequence[Sequence[str]]) -> Styles:
    """Give each method one look for the whole site, and a colour that no other method on any of its boards has."""
    numbers = dict[str, int]()
    for method in dict.fromkeys(method for ranking in rankings for method in ranking):
        taken = {numbers.get(rival) for ranking in rankings if method in ranking for rival in ranking}
        numbers[method] = next(number for number in count() if number not in taken)
    return {method: (_COLOURS[n % len(_COLOURS)], _SYMBOLS[n % len(_SYMBOLS)]) for method, n in numbers.items()}


def against_blur(lines: Mapping[str, pd.Series], column: Column, styles: Styles) -> str:
    return _plot(lines, styles, {}, "blur", column, "linear")


def against_time(points: Mapping[str, pd.Series], ran_on: Mapping[str, str], column: Column, styles: Styles) -> str:
    """Plot the score against the time. The legend tells different hardware apart."""
    kinds = list(dict.fromkeys(filter(None, ran_on.values())))
    marks = {kind: f"[{number}] " for number, kind in enumerate(kinds, 1)} if len(kinds) > 1 else {}
    key = ["Times compare only on the same hardware:", *(mark + kind[:50] for kind, mark in marks.items())]
    prefixes = {method: marks.get(kind, "") for method, kind in ran_on.items()}
    scale = "log" if any(point.index.notna().any() for point in points.values()) else "linear"
    return _plot(points, styles, prefixes, "seconds an image", column, scale, "\n".join(key) if marks else None)


def _plot(
    lines: Mapping[str, pd.Series],
    styles: Styles,
    prefixes: Mapping[str, str],
    across: str,
    column: Column,
    scale: str,
    key: str | None = None,
) -> str:
    # A name in a script that matplotlib's font lacks is still drawn, by the browser.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        figure = Figure(figsize=(5.4, 5.4), layout="constrained")
        axes = figure.subplots()
        drawn = [
            axes.plot(line, color=styles[method][0], marker=styles[method][1])[0] for method, line in lines.items()
        ]
        axes.set(xlabel=across, ylabel=column.title + (f" ({column.unit})" if column.unit else ""), xscale=scale)
        if scale == "log":
            axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
        names = [f" {prefixes.get(method, '')}{method[:24]}" for method in lines]
        figure.legend(drawn, names, loc="outside lower center", ncols=2, frameon=False, title=key, fontsize="small")
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()
