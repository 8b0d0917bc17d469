"""The leaderboard as Markdown and LaTeX."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from bokehbench.base.markup import latex, markdown
from bokehbench.catalogue import version_of
from bokehbench.formats.results import ABLATION, CLEAN, ESTIMATED, METRICS

LABELS = {"psnr": "PSNR", "psnr_ob": "PSNR-ob", "ssim": "SSIM", "ssim_ob": "SSIM-ob", "lpips": "LPIPS"}
_NOTES = {
    "†": "Re-implemented and retrained at compact size: not the authors' model.",
    "‡": "Saw solid scenes in training; our other networks saw only layered ones.",
}
_FEW_SCENES = 10
_TOO_FEW = "On so few scenes the tests tell few rows apart, so a tie is no sign that two methods are equally good."
_LATEX_MARKS = {"†": r"\dagger", "‡": r"\ddagger"}
_DIGITS = {"psnr": 2, "psnr_ob": 2, "ssim": 4, "ssim_ob": 4, "lpips": 4}
_LATEX_HEADS = {
    "lpips": r"LPIPS$\downarrow$",
    "psnr": r"PSNR$\uparrow$",
    "psnr_ob": r"PSNR$_\mathrm{ob}\uparrow$",
    "ssim": r"SSIM$\uparrow$",
    "ssim_ob": r"SSIM$_\mathrm{ob}\uparrow$",
}


def figure(value: float, metric: str) -> str:
    return "" if pd.isna(value) else f"{value:.{_DIGITS[metric]}f}"


def span(row: Any, metric: str) -> str:
    low, high = (figure(row[f"{metric}_{end}"], metric) for end in ("low", "high"))
    return low and f"{low} to {high}"


def rank_text(row: Any) -> str:
    if row["status"] == "incomplete":
        return f"incomplete: {row['samples']} of {row['images']}"
    return "reference" if row["status"] == "reference" else f"{row['rank']}{'=' * bool(row['tied'])}"


def track_title(track: str) -> str:
    kind, _, model = track.partition(":")
    if kind == ESTIMATED:
        return f"Disparity estimated by {model}"
    return "Each set" if track == CLEAN else f"Corrupted disparity, {track}"


def _marks(row: Any) -> str:
    """What a reader must know of a built-in method that ran on networks that we trained."""
    data = row["training_data"] if row["origin"] == "built-in" else ""
    return "†" * bool(data and row["paper"]) + "‡" * ("solid" in data)


def notes(table: pd.DataFrame) -> list[str]:
    used = "".join(map(_marks, table.to_dict("records")))
    return [f"{mark} {note}" for mark, note in _NOTES.items() if mark in used]


def cautions(table: pd.DataFrame) -> list[str]:
    """For tables that show ranks."""
    return [_TOO_FEW] * bool((table.tied & (table.scenes < _FEW_SCENES) & (table.track != ABLATION)).any())


def outdated(table: pd.DataFrame) -> list[str]:
    """A line naming the rows that the built-in methods would not give today, if there are any."""
    boards, methods = dict[str, list[str]](), dict[str, list[str]]()
    for row in table[table.origin == "built-in"].itertuples():
        if version_of(row.method) not in (None, row.version):
            boards.setdefault(f"{row.method} (version {row.version})", []).append(row.dataset)
    for method, names in boards.items():
        methods.setdefault(", ".join(names), []).append(method)
    places = "; ".join(f"{', '.join(found)} on {names}" for names, found in methods.items())
    return [f"Not of the method's present version: {places}."] * bool(places)


def label(row: Any) -> str:
    return row["method"] + f" {_marks(row)}".rstrip() + " (JPEG or other lossy files)" * bool(row["lossy"])


def markdown_table(head: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Padded so that it also reads well in a terminal. Cells are Markdown already."""
    lines = [list(head), *map(list, rows)]
    widths = [max(3, *(len(line[n]) for line in lines)) for n in range(len(head))]
    lines = [
        [cell.ljust(w) if n < left else cell.rjust(w) for n, (cell, w) in enumerate(zip(line, widths))]
        for line in lines
    ]
    lines.insert(1, ["-" * (width - 1) + ("-" if n < left else ":") for n, width in enumerate(widths)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def leaderboard_markdown(table: pd.DataFrame) -> str:
    parts = []
    for name, board in table.groupby("dataset", sort=False):
        rows = board.to_dict("records")
        cells = [
            [rank_text(r), markdown(label(r)), *(figure(r[m], m) for m in METRICS), span(r, "psnr_ob")] for r in rows
        ]
        parts.append(f"### {markdown(name)}: {rows[0]['scenes']} scenes, {rows[0]['images']} images")
        parts.append(markdown_table(["Rank", "Method", *LABELS.values(), "PSNR-ob, 95%"], cells, left=2))
    legend = "Ranked by boundary PSNR (-ob); = marks a tie in Holm-corrected paired tests. Lower LPIPS is better."
    return "\n\n".join([*parts, "\n".join([legend, *cautions(table), *notes(table), *map(markdown, outdated(table))])])


def side_by_side(table: pd.DataFrame) -> tuple[list[str], list[tuple[Any, list[Any]]]]:
    """The boards' names; and for each method, one of its rows and its row (or None) on each board."""
    rows, names = table.to_dict("records"), list(table.dataset.unique())
    found = {(row["method"], row["dataset"]): row for row in rows}
    firsts = {row["method"]: row for row in sorted(rows, key=lambda row: row["lossy"])}
    ordered = sorted(firsts.values(), key=lambda row: row["origin"] == "reference")
    return names, [(row, [found.get((row["method"], name)) for name in names]) for row in ordered]


def headings(table: pd.DataFrame) -> list[str]:
    """The boards' names with their lengths, in the order of `side_by_side`."""
    return [f"{name}, {count} scenes" for name, count in table.groupby("dataset", sort=False).scenes.first().items()]


def podium(table: pd.DataFrame, name: str, metric: str) -> list[str]:
    """The best and the second-best figure among a board's ranked rows, as printed."""
    values = table.loc[(table.dataset == name) & (table.status == "ranked"), metric].dropna()
    return list(dict.fromkeys(figure(value, metric) for value in values.sort_values(ascending=metric == "lpips")))[:2]


def leaderboard_latex(table: pd.DataFrame) -> str:
    """Laid out like Table 1 of Peng et al.: two boards to a table, tracks and lite boards apart."""
    parts = ["% Needs \\usepackage{booktabs,graphicx}."]
    for _, track in table.groupby(["track", "beside_longer"], sort=False):
        names = track.dataset.unique()
        parts += [_latex_table(track[track.dataset.isin(names[n : n + 2])]) for n in range(0, len(names), 2)]
    return "\n".join(parts) + "\n"


def _with_marks(text: str) -> str:
    """As LaTeX, with the marks raised."""
    return re.sub(" ?([†‡])", lambda found: f"$^{_LATEX_MARKS[found[1]]}$", latex(text))


def _latex_table(table: pd.DataFrame) -> str:
    names, methods = side_by_side(table)

    def cells(row: Any) -> list[str]:
        if row is None or row["status"] == "incomplete":
            return [rf"\multicolumn{{5}}{{c}}{{{'incomplete' if row else '--'}}}"]
        marked = []
        for metric in _LATEX_HEADS:
            text = figure(row[metric], metric)
            marks = dict(zip(podium(table, row["dataset"], metric), (r"\textbf", r"\underline")))
            marked.append(f"{marks[text]}{{{text}}}" if text in marks and row["status"] == "ranked" else text or "--")
        return marked

    body, references = list[str](), False
    for first, rows in methods:
        if first["origin"] == "reference" and not references:
            body, references = body + [r"\midrule"] * bool(body), True
        name = _with_marks(label(first))
        body.append(" & ".join([name, *(cell for row in rows for cell in cells(row))]) + r" \\")
    scenes = table.groupby("dataset").scenes.first()
    note = "".join(f" {_with_marks(line)}" for line in (*notes(table), *outdated(table)))
    lines = [
        r"\begin{table*}[t]",
        r"\centering",
        rf"\caption{{bokehbench, protocol {table.protocol.iloc[0]}. The best is bold, the second underlined.{note}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'ccccc' * len(names)}}}",
        r"\toprule",
        "".join(rf" & \multicolumn{{5}}{{c}}{{{latex(name)} ({scenes[name]} scenes)}}" for name in names) + r" \\",
        " ".join(rf"\cmidrule(lr){{{2 + 5 * n}-{6 + 5 * n}}}" for n in range(len(names))),
        " & ".join(["Method", *list(_LATEX_HEADS.values()) * len(names)]) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table*}",
    ]
    return "\n".join(lines)
