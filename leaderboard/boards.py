"""Gathering stored runs into boards. Datasets, protocols and tracks never share one."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bokehbench.base.names import as_printed
from bokehbench.errors import BokehError, log, nearest
from bokehbench.formats.gaps import Gap, Standard, find_gaps
from bokehbench.formats.results import choose_columns, find_runs, named_table
from bokehbench.formats.rows import RunRecord
from bokehbench.formats.shipped import published_runs
from bokehbench.leaderboard.contenders import Contender, Found, contenders_of, tagged
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES, USUAL_SUITE, Suite, official_sets, set_name, suite_of
from bokehbench.measures import Column
from bokehbench.tracks import ABLATION, CLEAN

BoardKey = tuple[str, int, str]  # dataset id, protocol, track
RANKED, REFERENCE, INCOMPLETE, UNRANKED = "ranked", "reference", "incomplete", "unranked"


@dataclass(frozen=True)
class Standing:
    """A contender on one board."""

    name: str
    contender: Contender
    rows: pd.DataFrame  # of the board's scenes, with the board's columns
    gaps: list[Gap]
    means: pd.DataFrame  # [scene, column]; blank in any column that has a gap

    @property
    def record(self) -> RunRecord:
        return self.contender.record

    @property
    def is_whole(self) -> bool:
        return all(gap.column for gap in self.gaps)


@dataclass(frozen=True)
class Board:
    name: str
    record: RunRecord  # for what all its rows share: dataset, lenses, protocol and track
    scenes: int
    columns: Sequence[Column]
    standings: tuple[Standing, ...]
    beside_longer: bool = False  # the lite board of a test set that also has a longer one here
    rank_by: str = ""  # as the user asked

    @property
    def images(self) -> int:
        return len(self.record.images(self.scenes))

    @property
    def suite(self) -> Suite | None:
        return suite_of(self.record)

    @cached_property
    def filled(self) -> list[Column]:
        """The columns that have a value."""
        return [c for c in self.columns if any(one.means[c.name].notna().any() for one in self.standings)]

    @cached_property
    def ranking(self) -> Column:
        """The first that the board has of: the user's choice, its suite's, its dataset's, and the usual one."""
        wishes = self.rank_by, self.suite and self.suite.rank_by, self.record.rank_by, USUAL_SUITE.rank_by
        return next((c for wish in wishes for c in self.filled or self.columns if c.name == wish), self.columns[0])

    @cached_property
    def of_mixed_versions(self) -> list[Column]:
        """The columns in which a row is blank because its values are of another version."""
        return list(filter(self._hides_a_version_of, self.columns))

    def _hides_a_version_of(self, column: Column) -> bool:
        for one in (one for one in self.standings if one.rows[column.name].isna().all()):
            stored = one.contender.rows
            if any(
                key.startswith(f"{column.name}@") and stored[key].notna().any()
                for key in stored.columns.drop(column.key, errors="ignore")
            ):
                return True
        return False

    def status(self, standing: Standing) -> str:
        if not standing.is_whole:
            return INCOMPLETE
        if standing.record.origin == "reference":
            return REFERENCE
        return RANKED if standing.means[self.ranking.name].notna().any() else UNRANKED

    def having(self, *statuses: str) -> list[Standing]:
        return [one for one in self.standings if self.status(one) in statuses]

    def merits(self, standing: Standing) -> pd.Series:
        """Its score on each scene, with the sign that makes higher better."""
        return standing.means[self.ranking.name] * (-1 if self.ranking.lower_is_better else 1)

    @cached_property
    def ranked(self) -> list[Standing]:
        """Best first."""
        return sorted(self.having(RANKED), key=lambda one: -self.merits(one).mean())


def board_key(record: RunRecord) -> BoardKey:
    return record.dataset_id, record.protocol, record.track


def scene_means(
    rows: pd.DataFrame, columns: Sequence[Column], gaps: Sequence[Gap] = (), within: Sequence[pd.Series] = ()
) -> pd.DataFrame:
    """An image whose region is empty is left out of that region's means. A mean over a gap would be cited as whole."""
    means = rows.groupby([*within, rows.scene])[[column.name for column in columns]].mean()
    for gap in gaps:
        means[gap.column or list(means.columns)] = np.nan
    return means


def load_boards(
    roots: Sequence[Path],
    scenes: int | None = None,
    published: bool = True,
    rank_by: str | None = None,
    datasets: Collection[str] = (),
) -> list[Board]:
    """A board covers the most scenes that any of its methods was asked for, unless `scenes` says fewer.

    A test set's board that is longer than the lite one gets that beside it, and leaves the lite rows to it. With
    `datasets`, only the boards of those ids are made.
    """
    found = [Found(run, root.resolve()) for root in roots for run in find_runs(root)]
    if not found:
        raise BokehError(f"{', '.join(map(str, roots))}: holds no results; `bokehbench score` makes them.")
    own_runs = _by_board(one for one in found if not datasets or one.run.record.dataset_id in datasets)
    shipped = _by_board(Found(run, None) for run in published_runs({key[0] for key in own_runs} if published else ()))
    boards = []
    for key, own in own_runs.items():
        contenders = contenders_of(own + shipped.get(key, []))
        count = max(contender.own_scenes for contender in contenders)
        count, name = min(count, scenes or count), own[0].run.record.dataset
        if key[0] in official_sets() and count > LITE_SCENES:
            boards.append(replace(board_of(contenders, LITE_SCENES), beside_longer=True))
            contenders = [contender for contender in contenders if contender.asked > LITE_SCENES]
        fewest = min((contender.asked for contender in contenders if contender.shipped), default=count)
        if fewest < count:
            log.warning("%s: shipped rows cover %d scenes; --scenes %d ranks yours among them", name, fewest, fewest)
        boards.append(board_of(contenders, count))
    boards = _told_apart(_named(boards))
    for line in dict.fromkeys(line for board in boards for line in gap_lines(board)):
        log.warning("%s", line)
    return _ranked_by(boards, rank_by) if rank_by else boards


def board_of(contenders: Sequence[Contender], scenes: int) -> Board:
    records = [run.record for contender in contenders for run in contender.runs]
    columns = choose_columns(records, [contender.rows for contender in contenders])
    tables = [named_table(one.rows[one.rows.scene < scenes], columns) for one in contenders]
    order = sorted(range(len(contenders)), key=lambda number: not contenders[number].published)
    standard = Standard.of([contenders[n].record for n in order], [tables[n] for n in order], scenes, columns)
    standings = []
    for contender, rows in zip(contenders, tables):
        gaps = find_gaps(contender.record, rows, standard)
        standings.append(Standing(contender.name, contender, rows, gaps, scene_means(rows, columns, gaps)))
    record = standard.record
    return Board(set_name(record.dataset, record.dataset_id), record, scenes, columns, tuple(standings))


def gap_lines(board: Board) -> list[str]:
    """Shipped rows that are merely shorter than the board have had their own warning."""
    return [
        f"{one.name} on {board.record.dataset}: {gap.text} ({one.contender.runs[-1].place})."
        for one in board.standings
        for gap in one.gaps
        if not one.contender.shipped
    ]


def _by_board(found: Iterable[Found]) -> dict[BoardKey, list[Found]]:
    groups = defaultdict(list)
    for one in found:
        groups[board_key(one.run.record)].append(one)
    return groups


def _named(boards: list[Board]) -> list[Board]:
    """In a fixed order, each under a name of its own."""
    uses = Counter(name for name, _, _ in {(board.name, *board_key(board.record)[:2]) for board in boards})
    named = []
    for board in boards:
        record, details = board.record, []
        if uses[board.name] > 1:
            details.append(f"id {record.dataset_id[:8]}, protocol {record.protocol}")
        if record.track != CLEAN:
            details.append(record.track)
        if board.beside_longer:
            details.append("lite")
        named.append(replace(board, name=f"{board.name} ({', '.join(details)})" if details else board.name))

    def place(board: Board) -> tuple[object, ...]:
        suite = SUITES.index(board.suite) if board.suite else len(SUITES)
        return board.record.track != CLEAN, board.record.track == ABLATION, suite, board.beside_longer, board.name

    return sorted(named, key=place)


def _told_apart(boards: list[Board]) -> list[Board]:
    """Tables join boards by name, so two methods of one name on different boards each get a tag."""
    methods = defaultdict[str, list[Standing]](list)  # for each name, one standing of each method that has it
    for one in sorted(
        (one for board in boards for one in board.standings), key=lambda one: not one.contender.published
    ):
        if not any(one.record.may_share_a_row(other.record) for other in methods[as_printed(one.name)]):
            methods[as_printed(one.name)].append(one)
    for name in (name for name, found in methods.items() if len(found) > 1):
        log.warning("%s names other code or weights on another board, so each gets a tag; score all with one", name)

    def label(one: Standing) -> str:
        found = methods[as_printed(one.name)]
        first = next(other for other in found if other is one or one.record.may_share_a_row(other.record))
        return first.name if len(found) == 1 or first.contender.published else tagged(first.record)

    return [replace(b, standings=tuple(replace(one, name=label(one)) for one in b.standings)) for b in boards]


def _ranked_by(boards: list[Board], name: str) -> list[Board]:
    known = {column.name for board in boards for column in board.filled}
    if name not in known:
        hint = nearest(name, known) if known else ""
        raise BokehError(f"--rank-by {name}: no row has this column; {hint} `score --metric` adds one.")
    boards = [replace(board, rank_by=name) for board in boards]
    for board in (board for board in boards if board.ranking.name != name):
        log.warning("%s has no %s, so it is ranked by %s", board.name, name, board.ranking.name)
    return boards
