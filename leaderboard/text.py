"""The words and figures that every form of a table shares, and the leaderboard as Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from bokehbench.base.markup import markdown
from bokehbench.catalogue import builtin_of, runs_our_recovery, version_of
from bokehbench.leaderboard.boards import INCOMPLETE, RANKED, UNRANKED, Board
from bokehbench.leaderboard.tables import Tables, board_notes
from bokehbench.measures import USUAL_COLUMNS, Column
from bokehbench.tracks import ABLATION, PHOTO_ONLY, TrackName

MARKS = {
    "†": "Re-implemented and retrained at compact size: not the authors' model.",
    "‡": "Saw solid scenes in training; the other built-in networks saw only layered ones.",
    "§": "Took no depth map, where the other rows were given one.",
}
RANGES = (
    "In brackets are the best and worst place that paired tests over the scenes allow, at 5% after Holm's correction."
)
FEW_SCENES = 10
_TOO_FEW = "On so few scenes the tests tell few rows apart, so a wide range is no sign that methods are equally good."


def figure(value: float | None, column: Column) -> str:
    return "" if pd.isna(value) else f"{value:.{column.digits}f}"


def span(row: Any, column: Column) -> str:
    low, high = (figure(row.get(f"{column.name}_{end}"), column) for end in ("low", "high"))
    return low and f"{low} to {high}"


def place(row: Any) -> str:
    """As in "3 (2 to 5)"."""
    low, high = row["rank_low"], row["rank_high"]
    return str(row["rank"]) if pd.isna(low) else f"{row['rank']} ({low if low == high else f'{low} to {high}'})"


def rank_text(row: Any) -> str:
    if row["status"] == INCOMPLETE:
        return f"incomplete: {row['samples']} of {row['images']}" if row["samples"] < row["images"] else INCOMPLETE
    if row["status"] == UNRANKED:
        return f"lacks {row['ranked_by']}"
    return place(row) if row["status"] == RANKED else row["status"]


def marks(row: Any) -> str:
    """What a reader must know of a row. The first two are for built-in methods on networks that we trained."""
    is_built_in = row["origin"] == "built-in"
    spec = builtin_of(row["method"]) if is_built_in and row["training_data"] else None
    saw_solid = (spec and spec.saw_solid) or (is_built_in and runs_our_recovery(row["method"]))
    on_equal_terms = row["needs_disparity"] or TrackName.parse(row["track"]).kind == PHOTO_ONLY or row["fitted"]
    applies = spec and spec.retrained, saw_solid, not on_equal_terms
    return "".join(mark for mark, holds in zip(MARKS, applies) if holds)


def label(row: Any) -> str:
    text = f"{row['method']} {marks(row)}".rstrip()
    return f"{text} (JPEG or other lossy files)" if row["lossy"] else text


def notes(tables: Tables, boards: Sequence[Board]) -> list[str]:
    """For the foot of a table that shows these boards."""
    rows = [row for board in boards for row in tables.rows_of(board)]
    used = "".join(map(marks, rows))
    lines = [f"{mark} {note}" for mark, note in MARKS.items() if mark in used]
    return [*lines, *dict.fromkeys(line for board in boards for line in board_notes(board)), *outdated(rows)]


def cautions(tables: Tables, boards: Sequence[Board]) -> list[str]:
    """For tables that show ranks."""
    short = [board for board in boards if board.scenes < FEW_SCENES and board.record.track != ABLATION]
    return [_TOO_FEW] if any(row["tied"] for board in short for row in tables.rows_of(board)) else []


def outdated(rows: Iterable[Any]) -> list[str]:
    """A line naming the rows that the built-in methods would not give today, if there are any."""
    boards, methods = dict[str, list[str]](), dict[str, list[str]]()
    for row in rows:
        if row["origin"] == "built-in" and version_of(row["method"].partition(" (")[0]) not in (None, row["version"]):
            boards.setdefault(f"{row['method']} (version {row['version']})", []).append(row["dataset"])
    for method, names in boards.items():
        methods.setdefault(", ".join(names), []).append(method)
    places = "; ".join(f"{', '.join(found)} on {names}" for names, found in methods.items())
    return [f"Not of the method's present version: {places}."] if places else []


def key_to(columns: Iterable[Column]) -> str:
    """What the headings' endings mean, and which way is better."""
    columns = list(columns)
    places = {column.region: column.where for column in columns if column.region}
    lower = dict.fromkeys(column.label for column in columns if column.lower_is_better)
    endings = "".join(f" The ending -{region} means {where}." for region, where in places.items())
    return f"Higher is better{', but for ' + ' and '.join(lower) if lower else ''}.{endings}"


def shown_columns(board: Board) -> list[Column]:
    usual = {column.name for column in USUAL_COLUMNS}
    return [column for column in board.columns if column.name in usual or column in board.filled]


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


def leaderboard_markdown(tables: Tables, boards: Sequence[Board]) -> str:
    parts = []
    for board in boards:
        columns = shown_columns(board)
        head = ["Rank", "Method", *(column.heading for column in columns), f"{board.ranking.heading}, 95%"]
        cells = [
            [rank_text(row), label(row), *(figure(row[c.name], c) for c in columns), span(row, board.ranking)]
            for row in tables.rows_of(board)
        ]
        parts.append(f"### {markdown(board.name)}: {board.scenes} scenes, {board.images} images")
        parts.append(markdown_table(list(map(markdown, head)), (list(map(markdown, row)) for row in cells), left=2))
    key = key_to(column for board in boards for column in shown_columns(board))
    legend = ["A board is ranked by the score whose interval it shows.", RANGES, key]
    return "\n\n".join([*parts, "\n".join(map(markdown, [*legend, *cautions(tables, boards), *notes(tables, boards)]))])


def side_by_side(tables: Tables, boards: Sequence[Board]) -> list[tuple[Any, list[Any]]]:
    """For each method: the row of it that has most to mark, and its row (or None) on each board."""
    rows = [row for board in boards for row in tables.rows_of(board)]
    found = {(row["method"], row["dataset"]): row for row in rows}
    firsts = dict.fromkeys(row["method"] for row in rows)
    firsts |= {row["method"]: row for row in sorted(rows, key=lambda row: (row["lossy"], len(marks(row))))}
    ordered = sorted(firsts.values(), key=lambda row: row["origin"] == "reference")  # type: ignore[index]
    return [(row, [found.get((row["method"], board.name)) for board in boards]) for row in ordered]  # type: ignore[index]


def heading(board: Board) -> str:
    return f"{board.name}, {board.scenes} scenes"


def podium(rows: Iterable[Any], column: Column) -> list[str]:
    """The best and the second-best figure among the ranked rows, as printed."""
    values = [row[column.name] for row in rows if row["status"] == RANKED and pd.notna(row[column.name])]
    ordered = sorted(values, reverse=not column.lower_is_better)
    return list(dict.fromkeys(figure(value, column) for value in ordered))[:2]
