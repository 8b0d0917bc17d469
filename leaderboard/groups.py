"""Boards that are ranked together, and how far two boards agree."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES, Suite, scene_family
from bokehbench.protocol.measures import Column
from bokehbench.protocol.tracks import CLEAN

_MOST_IN_FRONT = 4


@dataclass(frozen=True, eq=False)
class Group:
    """Each board counts equally. A method that lacks one has no place."""

    title: str
    boards: Sequence[Board]
    suite: Suite | None = None

    @property
    def column(self) -> Column:
        return self.boards[0].ranking

    @property
    def is_whole(self) -> bool:
        return self.suite is not None and len(self.boards) == len(self.suite.parts)

    @property
    def has_true_depth(self) -> bool:
        board = self.boards[0]
        return board.track.kind == CLEAN and not board.record.fitted

    @property
    def is_tested(self) -> bool:
        return all(board.is_tested for board in self.boards)

    @cached_property
    def scores(self) -> dict[str, statistics.Scores]:
        """Return each method's scores by part.

        Boards that show the same scenes vary together, so they make one part.
        """
        found = dict[str, statistics.Scores]()
        for method in self.boards[0].places:
            if all(method in board.places for board in self.boards):
                parts = defaultdict[tuple[str, int], list[np.ndarray]](list)
                for board in self.boards:
                    share = board.by_name[method].scores(self.column) / len(self.boards)
                    parts[scene_family(board.record.dataset_id), board.scenes].append(share)
                found[method] = [np.sum(shares, 0) for shares in parts.values()]
        return found

    @cached_property
    def places(self) -> dict[str, statistics.Place]:
        return statistics.places(self.scores, self.column.lower_is_better)

    @property
    def methods(self) -> list[str]:
        """Return the methods, best first, and then those that are ranked on only some of the boards."""
        others = {method for board in self.boards for method in board.places} - self.places.keys()
        return [*self.places, *sorted(others)]

    def estimate(self, method: str) -> statistics.Estimate:
        return statistics.Estimate.of(self.scores[method]) if method in self.scores else statistics.Estimate(np.nan)


def suite_groups(boards: Sequence[Board]) -> list[Group]:
    """Return the boards of each suite: the longer ones, and then the lite ones."""
    groups = []
    for suite in SUITES:
        own = [board for board in boards if board.suite is suite and board.places]
        for is_long in (True, False):
            alike = [board for board in own if (board.scenes > LITE_SCENES) == is_long]
            if len({board.ranking.key for board in alike}) == 1:
                groups.append(Group(suite.title, alike, suite))
    return groups


def overall_groups(boards: Sequence[Board]) -> list[Group]:
    """Return each suite of several sets. If there is none, return the user's sets that are ranked by one score."""
    if groups := [group for group in suite_groups(boards) if len(group.boards) > 1]:
        return groups
    by_score = defaultdict[str, list[Board]](list)
    for board in boards:
        if board.places and board.record.track == CLEAN and not board.beside_longer:
            by_score[board.ranking.key].append(board)
    return [
        Group("All sets", alike)
        for alike in by_score.values()
        if len(alike) > 1 and len({board.suite for board in alike} - {None}) < 2
    ]


def front_groups(boards: Sequence[Board]) -> list[Group]:
    """Return each whole suite once, and then other boards if they are few.

    A suite has the greatest length that shows all the user's methods.
    """

    def users_methods(group: Group) -> int:
        return sum(not group.boards[0].by_name[method].contender.published for method in group.places)

    whole = [group for group in suite_groups(boards) if group.is_whole]
    suites = dict.fromkeys(group.suite for group in whole)
    groups = [max((group for group in whole if group.suite is suite), key=users_methods) for suite in suites]
    others = [
        Group(board.label, [board])
        for board in boards
        if board.places and board.suite not in suites and not board.beside_longer
    ]
    return [*groups, *others[: max(0, _MOST_IN_FRONT - len(groups))]]


class Agreement(NamedTuple):
    dataset: str
    other: str
    methods: int
    spearman: float


def agreements(boards: Sequence[Board]) -> Iterator[Agreement]:
    """Yield the rank correlation of each two sets, made or real, over the methods that both rank."""
    merits = {
        board.name: pd.Series({one.name: board.ranking.sign * one.mean(board.ranking) for one in board.ranked})
        for board in boards
        if (board.suite or board.record.track == CLEAN) and not board.beside_longer
    }
    for one, other in combinations(merits, 2):
        both = pd.concat([merits[one], merits[other]], axis=1).dropna()
        if len(both) > 2:
            yield Agreement(one, other, len(both), float(both.corr("spearman").iloc[0, 1]))
