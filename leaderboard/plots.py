"""A board's ranking score against blur and against time, as SVG."""

import io
import warnings
from collections.abc import Mapping, Sequence

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bokehbench.measures import Column

Styles = Mapping[str, tuple[str, str]]  # the colour and the symbol of each method
_STYLE = {"svg.hashsalt": "bokehbench", "svg.fonttype": "none", "text.parse_math": False, "font.size": 12}
_SYMBOLS = "osD^v<>PX*d"


def styles_for(methods: Sequence[str]) -> Styles:
    """Chosen once for the whole site, so that a method looks the same in every plot."""
    return {method: (f"C{n % 10}", _SYMBOLS[n % len(_SYMBOLS)]) for n, method in enumerate(sorted(set(methods)))}


def against_blur(by_blur: pd.DataFrame, column: Column, styles: Styles) -> str:
    lines = {method: by_blur.loc[by_blur.method == method, ["blur", column.name]] for method in styles}
    return _plot(lines, styles, {}, "blur", column, "linear")


def against_time(summary: pd.DataFrame, column: Column, styles: Styles) -> str:
    """Each lens carries its share of the scene's preparation. The legend tells different hardware apart."""
    seconds = summary.lens_seconds + summary.prepare_seconds * summary.scenes / summary.images
    points = summary.assign(seconds=seconds.clip(lower=1e-4))
    lines = {method: points.loc[points.method == method, ["seconds", column.name]] for method in styles}
    ran_on = dict(zip(summary.method, summary.hardware))
    kinds = list(dict.fromkeys(filter(None, map(ran_on.get, styles))))
    marks = {kind: f"[{number}] " for number, kind in enumerate(kinds, 1)} if len(kinds) > 1 else {}
    key = ["Times compare only on the same hardware:", *(mark + kind[:50] for kind, mark in marks.items())]
    prefixes, scale = {m: marks.get(ran_on[m], "") for m in styles}, "log" if seconds.notna().any() else "linear"
    return _plot(lines, styles, prefixes, "seconds an image", column, scale, "\n".join(key) if marks else None)


def _plot(
    lines: Mapping[str, pd.DataFrame],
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
            axes.plot(*lines[m].to_numpy().T, color=colour, marker=symbol)[0] for m, (colour, symbol) in styles.items()
        ]
        axes.set(xlabel=across, ylabel=column.title + (f" ({column.unit})" if column.unit else ""), xscale=scale)
        if scale == "log":
            axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
        names = [f" {prefixes.get(method, '')}{method[:24]}" for method in styles]
        figure.legend(drawn, names, loc="outside lower center", ncols=2, frameon=False, title=key, fontsize="small")
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()
