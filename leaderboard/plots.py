"""Boundary PSNR against blur and against time, as SVG."""

import io
import warnings
from itertools import cycle

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

_STYLE = {"svg.hashsalt": "bokehbench", "svg.fonttype": "none", "text.parse_math": False, "font.size": 10}


def against_blur(by_blur: pd.DataFrame, methods: list[str]) -> str:
    lines = [by_blur.loc[by_blur.method == method, ["blur", "psnr_ob"]] for method in methods]
    return _plot(lines, methods, "blur", "linear")


def against_time(summary: pd.DataFrame, methods: list[str]) -> str:
    """Each lens carries its share of the scene's preparation. The legend tells different hardware apart."""
    seconds = summary.lens_seconds + summary.prepare_seconds * summary.scenes / summary.images
    points = summary.assign(seconds=seconds.clip(lower=1e-4))
    lines = [points.loc[points.method == method, ["seconds", "psnr_ob"]] for method in methods]
    ran_on = dict(zip(summary.method, summary.hardware))
    kinds = list(dict.fromkeys(filter(None, map(ran_on.get, methods))))
    marks = {kind: f"[{number}] " for number, kind in enumerate(kinds, 1)} if len(kinds) > 1 else {}
    names = [marks.get(ran_on[method], "") + method for method in methods]
    key = ["Times compare only on the same hardware:", *(mark + kind[:60] for kind, mark in marks.items())]
    scale = "log" if seconds.notna().any() else "linear"
    return _plot(lines, names, "seconds an image", scale, "\n".join(key) if marks else None)


def _plot(lines: list[pd.DataFrame], methods: list[str], across: str, scale: str, key: str | None = None) -> str:
    # A name in a script that matplotlib's font lacks is still drawn, by the browser.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        figure = Figure(figsize=(5.4, 4.6), layout="constrained")
        axes = figure.subplots()
        drawn = [axes.plot(*line.to_numpy().T, marker=marker)[0] for line, marker in zip(lines, cycle("osD^v<>"))]
        axes.set(xlabel=across, ylabel="boundary PSNR (dB)", xscale=scale)
        if scale == "log":
            axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
        figure.legend(
            drawn,
            [f" {method[:24]}" for method in methods],
            loc="outside lower center",
            ncols=3,
            frameon=False,
            title=key,
        )
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()
