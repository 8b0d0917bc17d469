"""The site's first table: one figure for each method in each suite."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import RANKED, Board
from bokehbench.leaderboard.experiments import TextTable
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES
from bokehbench.leaderboard.tables import Tables
from bokehbench.measures import Column
from bokehbench.tracks import ABLATION, CLEAN

_MOST_COLUMNS = 4


class Group(NamedTuple):
    """Boards whose ranking scores are averaged."""

    title: str
    boards: Sequence[Board]

    @property
    def column(self) -> Column:
        return self.boards[0].ranking

    @property
    def has_true_depth(self) -> bool:
        return self.boards[0].record.track == CLEAN and not self.boards[0].record.fitted


class FrontRow(NamedTuple):
    facts: dict[str, Any]  # one of its rows on the leaderboard
    figures: list[str]
    is_best: list[bool]


def front_groups(tables: Tables) -> list[Group]:
    """Each suite that is here whole, at its greatest length; and then other boards, while there is room."""
    boards, groups = [b for b in tables.boards.values() if b.ranked and b.record.track != ABLATION], []
    for suite in SUITES:
        own = [board for board in boards if board.suite is suite]
        longer, lite = ([b for b in own if (b.scenes > LITE_SCENES) == is_long] for is_long in (True, False))
        if whole := next((part for part in (longer, lite) if len(part) == len(suite.parts)), None):
            groups.append(Group(suite.title, whole))
    shown = {group.boards[0].suite for group in groups}
    rest = [Group(board.name, [board]) for board in boards if board.suite not in shown and not board.beside_longer]
    return [*groups, *rest[: max(0, _MOST_COLUMNS - len(groups))]]


def front_rows(tables: Tables, groups: Sequence[Group]) -> list[FrontRow]:
    """In the order of the first group that ranks each."""
    means, facts = [_means(tables, group) for group in groups], dict[str, dict[str, Any]]()
    for first, _ in text.side_by_side(tables, [board for group in groups for board in group.boards]):
        facts[first["method"]] = first
    return [
        FrontRow(
            facts[method],
            [text.figure(found.get(method), group.column) for group, found in zip(groups, means)],
            [method == next(iter(found), None) for found in means],
        )
        for method in dict.fromkeys(method for found in means for method in found)
    ]


def suites_table(tables: Tables) -> TextTable | None:
    if not (groups := front_groups(tables)):
        return None
    rows = [[text.label(row.facts), *(figure or "-" for figure in row.figures)] for row in front_rows(tables, groups)]
    head = ["Method", *(f"{group.title}, {group.column.heading}" for group in groups)]
    return TextTable(head, rows, text.notes(tables, [board for group in groups for board in group.boards]))


def _means(tables: Tables, group: Group) -> dict[str, float]:
    """Of the methods that are ranked on all its boards, best first."""
    means = {
        first["method"]: sum(row[group.column.name] for row in rows) / len(rows)
        for first, rows in text.side_by_side(tables, group.boards)
        if all(row and row["status"] == RANKED for row in rows)
    }
    return dict(sorted(means.items(), key=lambda pair: pair[1], reverse=not group.column.lower_is_better))
