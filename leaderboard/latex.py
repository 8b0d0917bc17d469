"""The leaderboard as LaTeX."""

import re
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import Any

from bokehbench.base.markup import latex
from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import INCOMPLETE, RANKED, Board
from bokehbench.leaderboard.tables import Tables
from bokehbench.measures import Column
from bokehbench.tracks import CLEAN, describe_track

_MARKS = {"†": r"\dagger", "‡": r"\ddagger", "§": r"\mathsection"}
SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


def leaderboard_latex(tables: Tables) -> str:
    """Laid out like Table 1 of Peng et al.: two boards to a table, with suites, tracks and lite boards apart."""
    parts = ["% Needs \\usepackage{booktabs,graphicx}."]
    for _, alike in groupby(tables.boards.values(), lambda b: (b.suite, b.record.track, b.beside_longer)):
        boards = list(alike)
        parts += [_table(tables, boards[n : n + 2]) for n in range(0, len(boards), 2)]
    return "\n".join(parts) + "\n"


def with_marks(words: str) -> str:
    """As LaTeX, with the marks raised."""
    return re.sub(" ?([†‡§])", lambda found: f"$^{_MARKS[found[1]]}$", latex(words))


def column_head(column: Column) -> str:
    region = rf"_\mathrm{{{column.region}}}" if column.region else ""
    arrow = r"\downarrow" if column.lower_is_better else r"\uparrow"
    return f"{latex(column.label)}${region}{arrow}$"


def placed(row: Any, column: Column, podium: Sequence[str]) -> str:
    """The figure: bold if it is the best, and underlined if it is the second."""
    figure, styles = text.figure(row[column.name], column), dict(zip(podium, (r"\textbf", r"\underline")))
    return f"{styles[figure]}{{{figure}}}" if figure in styles and row["status"] == RANKED else figure or "--"


def tabular(groups: Sequence[tuple[str, Sequence[str]]], body: Sequence[str]) -> list[str]:
    """Each group is a title over its columns' heads. The first column holds the methods."""
    ends = list(accumulate((len(heads) for _, heads in groups), initial=1))
    return [
        SHRINK_TO_FIT,
        rf"\begin{{tabular}}{{l{'c' * (ends[-1] - 1)}}}",
        r"\toprule",
        "".join(rf" & \multicolumn{{{len(heads)}}}{{c}}{{{title}}}" for title, heads in groups) + r" \\",
        " ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for (title, _), a, b in zip(groups, ends, ends[1:]) if title),
        " & ".join(["Method", *(head for _, heads in groups for head in heads)]) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
    ]


def _table(tables: Tables, boards: Sequence[Board]) -> str:
    columns = {b.name: sorted(text.shown_columns(b), key=lambda c: not c.lower_is_better) for b in boards}
    podiums = {(b.name, c): text.podium(tables.rows_of(b), c) for b in boards for c in columns[b.name]}

    def cells(board: Board, row: Any) -> list[str]:
        if row is None or row["status"] == INCOMPLETE:
            return [rf"\multicolumn{{{len(columns[board.name])}}}{{c}}{{{INCOMPLETE if row else '--'}}}"]
        return [placed(row, column, podiums[board.name, column]) for column in columns[board.name]]

    body, references = list[str](), False
    for first, rows in text.side_by_side(tables, boards):
        if first["origin"] == "reference" and body and not references:
            body.append(r"\midrule")
        references = first["origin"] == "reference"
        figures = [cell for board, row in zip(boards, rows) for cell in cells(board, row)]
        body.append(" & ".join([with_marks(text.label(first)), *figures]) + r" \\")
    record = boards[0].record
    lines = [f"bokehbench, protocol {record.protocol}."]
    if record.track != CLEAN:
        lines.append(f"{describe_track(record.track)[0]}.")
    lines += ["The best is bold, the second underlined.", *text.notes(tables, boards)]
    groups = [(f"{latex(b.name)} ({b.scenes} scenes)", list(map(column_head, columns[b.name]))) for b in boards]
    caption = rf"\caption{{{' '.join(map(with_marks, lines))}}}"
    return "\n".join([r"\begin{table*}[t]", r"\centering", caption, *tabular(groups, body), r"\end{table*}"])
