"""Gathering stored runs into boards. Datasets, protocols and tracks never share one."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from bokehbench.errors import BokehError, log, nearest
from bokehbench.formats.gaps import Gap, Standard, find_gaps
from bokehbench.formats.results import choose_columns, find_runs, named_table, with_given_blur
from bokehbench.formats.rows import BoardKey, RunRecord
from bokehbench.formats.shipped import published_runs
from bokehbench.images import shape_at
from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.contenders import Contender, contenders_of, latest_runs
from bokehbench.leaderboard.standing import Standing, Status
from bokehbench.leaderboard.suites import (
    REFOCUS_SUITE,
    SUITES,
    USUAL_SUITE,
    VIDEO_SUITE,
    Suite,
    board_lengths,
    official_sets,
    set_name,
    suite_of,
)
from bokehbench.leaderboard.words import counted, track_words
from bokehbench.protocol.measures import Column, known_metrics
from bokehbench.protocol.regions import WELL_FITTED
from bokehbench.protocol.tracks import CLEAN, Track

_MOST_BLURS, _MOST_DIGITS = 8, 8


@dataclass(frozen=True, eq=False)
class Board:
    name: str  # by which the files for programs know it
    record: RunRecord  # for what all its rows share: dataset, lenses, protocol and track
    scenes: int
    columns: Sequence[Column]
    standings: tuple[Standing, ...]
    beside_longer: bool = False  # the lite board of a test set that also has a longer one here
    rank_by: str = ""  # as the user asked
    edition: str = ""  # what tells its set from another of the same name

    @property
    def images(self) -> int:
        return len(self.record.images(self.scenes))

    def images_with(self, column: Column, fact: str = "lens") -> int:
        """Count the images behind the means of a column, or behind its breakdown by a fact of the lens."""
        tables = [standing.rows for standing in self.standings if fact in standing.rows]
        return max((int((rows[column.name].notna() & _is_known(rows[fact])).sum()) for rows in tables), default=0)

    @property
    def size(self) -> str:
        """Return the size of the pictures that methods got, such as "512 px" or "1024 x 576 px", if it is known."""
        if not self.record.frame:
            return f"{self.track.size} px on the long side" if self.track.size else ""
        width, height = self.record.frame
        height, width = shape_at((height, width), self.track.size or max(width, height))
        return f"{width} px" if width == height else f"{width} x {height} px"

    @property
    def track(self) -> Track:
        return Track.parse(self.record.track)

    @property
    def suite(self) -> Suite | None:
        return suite_of(self.record)

    @property
    def set_name(self) -> str:
        return set_name(self.record.dataset, self.record.dataset_id)

    @property
    def title(self) -> str:
        """Return the set's name for readers."""
        return f"{self.set_name} ({self.edition})" if self.edition else self.set_name

    @property
    def label(self) -> str:
        """Return the set's name and the track's, for the head of a column."""
        size = f"{self.track.size} px" if self.track.size else ""
        details = ", ".join(filter(None, [track_words(self.track), size]))
        return f"{self.title} ({details})" if details else self.title

    @property
    def length(self) -> str:
        """Return how much of the set it covers, such as "20 scenes"."""
        return counted(self.scenes, "clip" if self.record.frames else "scene")

    def extent(self, images: int | None = None) -> str:
        """Count the scenes and the images that were used, and give their size. By default all images were used."""
        noun = "frame" if self.record.frames else "image"
        counts = f"{self.length}, {counted(self.images if images is None else images, noun)}"
        return f"{counts} of {self.size}" if self.size else counts

    def heading(self, images: int | None = None) -> str:
        """Say all that a table's title must, as in "test-solid (refocusing; 20 scenes, 160 images of 512 px)"."""
        return f"{self.title} ({'; '.join(filter(None, [track_words(self.track), self.extent(images)]))})"

    @property
    def is_tested(self) -> bool:
        """Say whether it has enough scenes for intervals and tests."""
        return self.scenes >= statistics.LEAST_SCENES

    @cached_property
    def filled(self) -> list[Column]:
        """Return the columns that have a value."""
        return [c for c in self.columns if any(one.means[c.name].notna().any() for one in self.standings)]

    @cached_property
    def ranking(self) -> Column:
        """Return the ranking column: the user's choice, or else the suite's, the dataset's or the usual one."""
        suite = REFOCUS_SUITE if self.track.is_blurred else self.suite
        wishes = self.rank_by, suite and suite.rank_by, self.record.rank_by, USUAL_SUITE.rank_by
        return next((c for wish in wishes for c in self.filled or self.columns if c.name == wish), self.columns[0])

    @property
    def short_columns(self) -> list[Column]:
        """Return the column that ranks the board, and those that its suite shows beside it."""
        beside = (VIDEO_SUITE if self.record.frames else self.suite or USUAL_SUITE).beside
        beside += (f"{self.ranking.name}_{WELL_FITTED.name}",)
        return [self.ranking, *(c for c in self.filled if c != self.ranking and c.name in beside)]

    def status(self, standing: Standing) -> Status:
        if not standing.is_whole:
            return Status.INCOMPLETE
        if standing.record.origin == "reference":
            return Status.REFERENCE
        lacks_the_score = np.isnan(standing.scores(self.ranking)).all()
        return Status.UNRANKED if lacks_the_score or standing.is_mistaken else Status.RANKED

    @cached_property
    def places(self) -> dict[str, statistics.Place]:
        """Return the places of the ranked methods, best first."""
        scores = {one.name: [one.scores(self.ranking)] for one in self.standings if self.status(one) == Status.RANKED}
        return statistics.places(scores, self.ranking.lower_is_better)

    @cached_property
    def by_name(self) -> dict[str, Standing]:
        """Return the standings as a table lists them: the ranked ones by rank, and then the others."""
        listed = sorted(self.standings, key=lambda one: list(Status).index(self.status(one)))
        found = {one.name: one for one in listed}
        return {name: found[name] for name in (*self.places, *found)}

    @property
    def ranked(self) -> list[Standing]:
        return [self.by_name[name] for name in self.places]

    def compare(
        self, column: Column, pairs: Sequence[tuple[str, str]] | None = None
    ) -> dict[tuple[str, str], statistics.Difference]:
        """Test the difference of each pair of methods. By default the pairs are every two ranked methods."""
        scores = {one.name: [one.scores(column)] for one in self.standings}
        return statistics.compare(scores, combinations(self.places, 2) if pairs is None else pairs)

    def breakdown(self, standing: Standing, fact: str) -> pd.DataFrame:
        """Return the means for each value of a fact of the lens. Many random blurs are grouped into quartiles."""
        if (standing, fact) not in self._breakdowns:  # The files, the tables and the plots all ask for them.
            self._breakdowns[standing, fact] = self._broken_down(standing, fact)
        return self._breakdowns[standing, fact]

    @cached_property
    def _breakdowns(self) -> dict[tuple[Standing, str], pd.DataFrame]:
        return {}

    def _broken_down(self, standing: Standing, fact: str) -> pd.DataFrame:
        if fact not in standing.rows or not standing.is_whole:
            return pd.DataFrame()
        groups = standing.rows[fact]
        if fact == "blur" and groups.nunique() > _MOST_BLURS:
            groups = groups.groupby(pd.qcut(groups, 4, labels=False, duplicates="drop")).transform("mean").round(1)
        return _scene_means(standing.rows, self.columns, standing.gaps, [groups]).groupby(level=0).mean()


def _is_known(facts: pd.Series) -> pd.Series:
    """Return where a column's values are known. A lens that is focused on no layer has -1 for its layer."""
    return facts.notna() & (facts != -1)


def _scene_means(
    rows: pd.DataFrame, columns: Sequence[Column], gaps: Sequence[Gap], within: Sequence[pd.Series] = ()
) -> pd.DataFrame:
    """Return each scene's means.

    An image whose region is empty is left out of that region's, but any other gap leaves no mean.
    """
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
    """Load the boards.

    Each covers the most scenes that one of its methods was asked for, unless `scenes` or its suite says fewer.

    With `datasets`, only the boards of those ids are made.
    """
    found = [list(find_runs(root)) for root in roots]
    if not any(found):
        raise BokehError(f"{', '.join(map(str, roots))}: holds no results; `bokehbench score` makes them.")
    runs = [run for own in found for run in latest_runs(own)]
    parts = [Contender.of(run) for run in runs if not datasets or run.record.dataset_id in datasets]
    keys = {one.record.board for one in parts}
    if published:
        shipped = published_runs({one.record.dataset_id for one in parts})
        parts += [Contender.of(run, is_shipped=True) for run in shipped if run.record.board in keys]
    by_board = defaultdict[BoardKey, list[Contender]](list)
    for contender in contenders_of(parts):
        by_board[contender.record.board].append(contender)
    boards = _named([board for contenders in by_board.values() for board in _at_each_length(contenders, scenes)])
    for line in dict.fromkeys(line for board in boards for line in gap_lines(board)):
        log.warning("%s", line)
    return _ranked_by(boards, rank_by) if rank_by else boards


def _at_each_length(contenders: Sequence[Contender], most: int | None) -> list[Board]:
    """Build the full board and the lite one. A method with only the lite board's scenes appears only there."""
    record = contenders[0].record
    asked = max(one.own_scenes for one in contenders)
    longest, *lite = board_lengths(record, min(asked, most or asked))
    boards = [replace(board_of(contenders, scenes), beside_longer=True) for scenes in lite]
    contenders = [one for one in contenders if one.asked > max(lite, default=0)]
    fewest = min((one.asked for one in contenders if not one.own_scenes), default=longest)
    if fewest < longest:
        log.warning(
            "%s: shipped rows cover %d scenes; --scenes %d ranks yours among them", record.dataset, fewest, fewest
        )
    return [*boards, board_of(contenders, longest)]


def board_of(contenders: Sequence[Contender], scenes: int, columns: Sequence[Column] = ()) -> Board:
    """Make a board of the contenders. By default it has every column that their rows have."""
    records = [run.record for contender in contenders for run in contender.runs]
    columns = columns or choose_columns(records, [contender.rows for contender in contenders])
    tables = [named_table(one.rows[one.rows.scene < scenes], columns) for one in contenders]
    order = sorted(range(len(contenders)), key=lambda number: not contenders[number].published)
    standard = Standard.of([contenders[n].record for n in order], [tables[n] for n in order], scenes, columns)
    known = [*records, official_sets().get(standard.record.dataset_id)]  # older records do not note the frame
    frame = next((one.frame for one in known if one and one.frame), None)
    record = standard.record.model_copy(update={"frame": frame})
    standings = []
    for contender, rows in zip(contenders, tables):
        gaps = find_gaps(contender.record, rows, standard)
        means = _scene_means(rows, columns, gaps).reindex(range(scenes))
        standings.append(Standing(contender, with_given_blur(rows, record), gaps, means))
    columns = [_with_enough_digits(column, standings) for column in columns]
    return Board(set_name(record.dataset, record.dataset_id), record, scenes, columns, tuple(standings))


def _with_enough_digits(column: Column, standings: Sequence[Standing]) -> Column:
    """A user's metric gets the digits that tell its rows apart."""
    if column.metric in known_metrics():
        return column
    means = [one.mean(column) for one in standings]
    choices = [column.model_copy(update={"digits": digits}) for digits in range(4, _MOST_DIGITS + 1)]
    return max(choices, key=lambda choice: len(set(map(choice.figure, means))))


def gap_lines(board: Board) -> list[str]:
    """Shipped rows that are merely shorter than the board have had their own warning."""
    return [
        f"{one.name} on {board.record.dataset}: {gap.text} ({one.contender.runs[0].place})."
        for one in board.standings
        for gap in one.gaps
        if one.contender.own_scenes
    ]


def _named(boards: list[Board]) -> list[Board]:
    """Return the boards in a fixed order, each under a name of its own."""
    uses = Counter(name for name, _, _ in {(board.name, *board.record.board[:2]) for board in boards})
    named = []
    for board in boards:
        record = board.record
        edition = f"id {record.dataset_id[:8]}, protocol {record.protocol}" if uses[board.name] > 1 else ""
        details = [edition] if edition else []
        if record.track != CLEAN:
            details.append(board.track.label)
        if board.beside_longer:
            details.append("lite")
        name = f"{board.name} ({', '.join(details)})" if details else board.name
        named.append(replace(board, name=name, edition=edition))

    def place(board: Board) -> tuple[object, ...]:
        suite = SUITES.index(board.suite) if board.suite else len(SUITES)
        return board.record.track != CLEAN, suite, board.beside_longer, board.name

    return sorted(named, key=place)


def _ranked_by(boards: list[Board], name: str) -> list[Board]:
    known = {column.name for board in boards for column in board.filled}
    if name not in known:
        hint = nearest(name, known) if known else ""
        raise BokehError(f"--rank-by {name}: no row has this column; {hint} `score --metric` adds one.")
    boards = [replace(board, rank_by=name) for board in boards]
    for board in boards:
        if board.ranking.name != name:
            log.warning("%s has no %s, so it is ranked by %s", board.name, name, board.ranking.name)
    return boards
