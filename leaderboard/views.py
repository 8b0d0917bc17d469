"""The tables that readers see, each made from boards."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.groups import Group, agreements, front_groups, overall_groups
from bokehbench.leaderboard.notes import key_to, notes, rank_notes, reference_notes
from bokehbench.leaderboard.standing import Standing, Status
from bokehbench.leaderboard.statistics import Estimate
from bokehbench.leaderboard.table import Cell, Table, TableColumn
from bokehbench.leaderboard.words import listed
from bokehbench.protocol.measures import Column
from bokehbench.protocol.regions import HIGHLIGHTS
from bokehbench.protocol.tracks import CLEAN, JOBS

# The fact of a row that each is by.
BREAKDOWNS = {"blur": "blur", "focus": "focus_layer", "f-number": "f_number", "job": "job"}


def name_cell(*standings: Standing) -> Cell:
    """Return the cell of one method's name, with the marks that it has on any of its boards."""
    marks = "".join(dict.fromkeys(mark for one in standings for mark in one.marks))
    return Cell(standings[0].name, marks=marks, method=standings[0].name)


def title_cell(*standings: Standing) -> Cell:
    return replace(name_cell(*standings), text=standings[0].title)


def by_method(boards: Sequence[Board]) -> dict[str, list[Standing]]:
    """Group the standings by method, in the order of the first board that has each, with the references last."""
    found: dict[str, list[Standing]] = {}
    for board in boards:
        for name, one in board.by_name.items():
            found.setdefault(name, []).append(one)
    return dict(sorted(found.items(), key=lambda pair: pair[1][0].record.origin == "reference"))


def figure_cells(
    column: Column, values: Mapping[str, float], ranked: Collection[str], names: Iterable[str]
) -> list[Cell]:
    """Return a column's cells.

    The best two ranked rows stand out, unless one of them has no value, or there is no rival.
    """
    names = list(names)
    rivals = [values.get(name, math.nan) for name in names if name in ranked]
    podium = []
    if len(rivals) > 1 and not any(map(math.isnan, rivals)):
        podium = list(dict.fromkeys(map(column.figure, sorted(rivals, reverse=not column.lower_is_better))))
    cells = []
    for name in names:
        figure = column.figure(values.get(name))
        if name in ranked and figure in podium[:2]:
            cells.append(Cell(figure, "second" if podium.index(figure) else "best"))
        else:
            cells.append(Cell(figure))
    return cells


def score_column(board: Board, column: Column, names: Sequence[str], group: str = "") -> TableColumn:
    cells = figure_cells(column, {one.name: one.mean(column) for one in board.standings}, board.places, names)
    for number, name in enumerate(names):
        if one := board.by_name.get(name):
            cell = replace(cells[number], detail=span(one.estimate(column), column))
            cells[number] = cell if one.is_whole or not group else Cell(Status.INCOMPLETE)
    return TableColumn(column.heading, cells, group, column)


def span(estimate: Estimate, column: Column) -> str:
    low, high = map(column.figure, estimate.interval)
    return low and f"{low} to {high}"


def text_column(head: str, texts: Iterable[object], is_text: bool = False) -> TableColumn:
    return TableColumn(head, [Cell(str(text)) for text in texts], is_text=is_text)


def method_column(boards: Sequence[Board], names: Iterable[str]) -> TableColumn:
    methods = by_method(boards)
    return TableColumn("Method", [name_cell(*methods[name]) for name in names], is_text=True)


def _rank_text(board: Board, one: Standing) -> str:
    status = board.status(one)
    if status == Status.INCOMPLETE and len(one.rows) < board.images:
        return f"incomplete: {len(one.rows)} of {board.images}"
    if status == Status.UNRANKED and not one.is_mistaken:
        return f"lacks {board.ranking.name}"
    return str(board.places.get(one.name, status))


def board_table(board: Board) -> Table:
    """Return a board as a table, in which the score that ranks comes first."""
    names = list(board.by_name)
    ranking = score_column(board, board.ranking, names)
    columns = [
        method_column([board], names),
        ranking,
        text_column("Rank", (_rank_text(board, one) for one in board.by_name.values())),
        *(score_column(board, column, names) for column in board.filled if column != board.ranking),
    ]
    key = [
        f"The board is ranked by {board.ranking.heading}.",
        *rank_notes(board.places.values(), board.scenes),
        *key_to(board.filled),
        *reference_notes(board),
        *notes([board]),
    ]
    return Table(columns, board.heading(), key)


def with_interval(table: Table) -> Table:
    """Give the intervals of a table's first score a column of their own, for where a cell has no room for them."""
    ranking = table.columns[1]
    spans = [cell.detail for cell in ranking.cells]
    if not any(spans):
        return table
    return replace(table, columns=[*table.columns, text_column(f"{ranking.head}, 95%", spans)])


def _sets_note(boards: Sequence[Board]) -> str:
    return f"The scores are of {listed(board.heading() for board in boards)}."


def side_by_side(boards: Sequence[Board], every_column: bool = False) -> Table:
    methods = by_method(boards)
    names = list(methods)
    columns = [
        score_column(board, column, names, f"{board.label}, {board.length}")
        for board in boards
        for column in (board.filled if every_column else board.short_columns)
    ]
    references = [number for number, name in enumerate(names) if methods[name][0].record.origin == "reference"]
    key = [_sets_note(boards), *notes(boards)]
    return Table([method_column(boards, names), *columns], notes=key, sections=dict.fromkeys(references[:1], ""))


def summary_table(boards: Sequence[Board]) -> list[Table]:
    clean = [board for board in boards if board.record.track == CLEAN]
    return [side_by_side(clean)] if clean else []


def robustness_tables(boards: Sequence[Board]) -> list[Table]:
    others = [board for board in boards if board.record.track != CLEAN]
    return [side_by_side(list(alike)) for _, alike in groupby(others, lambda board: board.suite)]


def overall_table(group: Group) -> Table:
    names = group.methods
    estimates = {name: group.estimate(name) for name in names}
    means = figure_cells(group.column, {name: found.mean for name, found in estimates.items()}, group.places, names)
    spans = [span(estimate, group.column) for estimate in estimates.values()]
    columns = [
        method_column(group.boards, names),
        TableColumn("Mean", means),
        text_column("Rank", (group.places.get(name, "lacks a set") for name in names)),
        *([text_column("Mean, 95%", spans)] if any(spans) else []),
        *(
            replace(score_column(board, group.column, names), head=f"{board.title}, {board.length}", score=None)
            for board in group.boards
        ),
    ]
    title = f"{group.title}: {group.column.title}, over {listed(board.title for board in group.boards)}"
    key = [
        _sets_note(group.boards),
        "Each set counts equally in the mean.",
        *rank_notes(group.places.values(), min(board.scenes for board in group.boards)),
        *notes(group.boards),
    ]
    return Table(columns, title, key)


def overall_tables(boards: Sequence[Board]) -> list[Table]:
    return list(map(overall_table, overall_groups(boards)))


def suites_table(boards: Sequence[Board]) -> list[Table]:
    """Return a table with one figure for each method in each suite."""
    groups = front_groups(boards)
    shown = [board for group in groups for board in group.boards]
    names = list(dict.fromkeys(name for group in groups for name in group.places))
    columns = []
    for group in groups:
        means = {name: group.estimate(name).mean for name in group.places}
        cells = figure_cells(group.column, means, group.places, names)
        columns.append(TableColumn(group.column.heading, cells, group.title, group.column))
    if not names:
        return []
    return [Table([method_column(shown, names), *columns], notes=[_sets_note(shown), *notes(shown)])]


def agreement_table(boards: Sequence[Board]) -> list[Table]:
    found = list(agreements(boards))
    labels = {board.name: board.label for board in boards}
    columns = [
        text_column("Sets", (f"{labels[one.dataset]} and {labels[one.other]}" for one in found), is_text=True),
        text_column("Methods", (one.methods for one in found)),
        text_column("Rank correlation (Spearman)", (f"{one.spearman:.2f}" for one in found)),
    ]
    return [Table(columns)] if found else []


def breakdown_columns(board: Board, by: str, names: Sequence[str]) -> list[TableColumn]:
    """Return the ranking score for each value of one of BREAKDOWNS. If the board has only one value, return None."""
    column = board.ranking
    frames = {one.name: board.breakdown(one, BREAKDOWNS[by]) for one in board.standings if one.name in names}
    found = {value for frame in frames.values() for value in frame.index}
    values = [job for job in JOBS if job in found] if by == "job" else sorted(found - {-1})
    columns = []
    for value in values:
        means = {name: frame[column.name][value] for name, frame in frames.items() if value in frame.index}
        head = _breakdown_head(board, by, value, values[-1])
        columns.append(TableColumn(head, figure_cells(column, means, board.places, names)))
    return columns if len(columns) > 1 else []


def job_table(boards: Sequence[Board]) -> list[Table]:
    """Return the ranking score of each job, on the boards whose images have jobs. The input's row is among them."""
    names = list(by_method(boards))
    blocks = {board: breakdown_columns(board, "job", names) for board in boards}
    columns = [replace(column, group=board.title) for board, block in blocks.items() for column in block]
    if not columns:
        return []
    title = f"{listed(dict.fromkeys(board.ranking.title for board in boards if blocks[board]))}, by job"
    key = dict.fromkeys(line for board in boards for line in reference_notes(board))
    return [Table([method_column(boards, names), *columns], title, list(key))]


def _breakdown_head(board: Board, by: str, value: Any, last: Any) -> str:
    if by == "job":
        return JOBS[value]
    if by != "focus":
        return f"f/{value:g}" if by == "f-number" else f"Blur {value:g}"
    if value == last:  # in scenes with lights no lens is focused on the background
        return "Halfway" if any(column.region == HIGHLIGHTS.name for column in board.columns) else "Background"
    return f"Object {value + 1}" if value else "Nearest"
