"""Tables with the boards side by side: overall, summary, ablation (Peng et al. 2022, Table 3) and robustness."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from bokehbench.base.markup import markdown
from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import INCOMPLETE, Board
from bokehbench.leaderboard.overall import JOINER
from bokehbench.leaderboard.suites import USUAL_SUITE
from bokehbench.leaderboard.tables import Tables
from bokehbench.measures import Column
from bokehbench.tracks import ABLATION, CLEAN

ABLATIONS = {
    "mpib": "default: classical fill, 32 planes, normalised",
    "mpib,inpainter=network": "inpainter: compact Fourier network",
    "mpib,planes=8": "8 planes",
    "mpib,planes=16": "16 planes",
    "mpib,planes=64": "64 planes",
    "mpib,normalise=false": "no weight normalisation",
}


@dataclass(frozen=True)
class TextTable:
    head: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    boards: list[str] = field(default_factory=list)  # that it ranks together

    def markdown(self) -> str:
        table = text.markdown_table(list(map(markdown, self.head)), (list(map(markdown, row)) for row in self.rows))
        return "\n\n".join([table, *map(markdown, self.notes)])


def ablation_table(tables: Tables) -> TextTable | None:
    boards = [board for board in tables.boards.values() if board.record.track == ABLATION]
    if not boards:
        return None
    columns, order = text.shown_columns(boards[0]), [*ABLATIONS, *tables.leaderboard.method]
    methods = sorted(text.side_by_side(tables, boards), key=lambda pair: order.index(pair[0]["method"]))
    rows = [
        [ABLATIONS.get(first["method"], first["method"]), *(_joined(row, columns) for row in found)]
        for first, found in methods
    ]
    heads = [text.heading(board).replace(f" ({ABLATION})", "") for board in boards]
    return TextTable([_heads(columns), *heads], rows, _outdated(tables, boards))


def overall_tables(tables: Tables) -> list[TextTable]:
    """One for each group of boards that is ranked together."""
    found = []
    for joined, ranking in tables.overall.groupby("boards", sort=False):
        boards = [tables.boards[name] for name in joined.split(JOINER)]
        column = boards[0].ranking
        cells = {
            first["method"]: [text.label(first), *(_joined(row, [column]) for row in rows)]
            for first, rows in text.side_by_side(tables, boards)
        }
        rows = [
            [*cells[row["method"]], text.figure(row[column.name], column), text.span(row, column), _overall_rank(row)]
            for row in ranking.to_dict("records")
        ]
        head = [column.title, *map(text.heading, boards), "Mean", "95%", "Rank (95%)"]
        found.append(TextTable(head, rows, _outdated(tables, boards), joined.split(JOINER)))
    return found


def _overall_rank(row: dict) -> str:
    return "lacks a set" if pd.isna(row["rank"]) else text.place(row)


def agreement_table(tables: Tables) -> TextTable | None:
    rows = [
        [f"{row.dataset} and {row.other}", str(row.methods), f"{row.spearman:.2f}"]
        for row in tables.agreement.itertuples()
    ]
    return TextTable(["Sets", "Methods", "Rank correlation (Spearman)"], rows) if rows else None


def summary_table(tables: Tables) -> TextTable | None:
    return _compact(tables, [board for board in tables.boards.values() if board.record.track == CLEAN])


def robustness_table(tables: Tables) -> TextTable | None:
    return _compact(tables, [board for board in tables.boards.values() if board.record.track not in (CLEAN, ABLATION)])


def short_columns(board: Board) -> list[Column]:
    """The one that ranks it, and those that its suite shows beside that."""
    beside = (board.suite or USUAL_SUITE).beside
    return [column for column in board.columns if column == board.ranking or column.name in beside]


def _compact(tables: Tables, boards: Sequence[Board]) -> TextTable | None:
    if not boards:
        return None
    rows = [
        [text.label(first), *(_joined(row, short_columns(board)) for board, row in zip(boards, found))]
        for first, found in text.side_by_side(tables, boards)
    ]
    heads = [f"{text.heading(board)}: {_heads(short_columns(board))}" for board in boards]
    return TextTable(["Method", *heads], rows, text.notes(tables, boards))


def _outdated(tables: Tables, boards: Sequence[Board]) -> list[str]:
    return text.outdated(row for board in boards for row in tables.rows_of(board))


def _heads(columns: Sequence[Column]) -> str:
    return " / ".join(column.heading for column in columns)


def _joined(row: dict | None, columns: Sequence[Column]) -> str:
    if row is None or row["status"] == INCOMPLETE:
        return INCOMPLETE if row else ""
    return " / ".join(text.figure(row[column.name], column) or "-" for column in columns)
