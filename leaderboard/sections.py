"""The sections of the site: one for each suite, and then one for each track of the boards that are in none."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bokehbench.base.names import slug
from bokehbench.leaderboard import views
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.groups import overall_groups
from bokehbench.leaderboard.suites import SUITES, official_sets
from bokehbench.leaderboard.table import Table
from bokehbench.leaderboard.words import listed, track_words
from bokehbench.protocol.tracks import Track


class Section(NamedTuple):
    anchor: str
    title: str
    sentence: str
    guide: str  # the page of the docs that says more
    sets: dict[str, str]  # a sentence that follows each set's name
    boards: list[Board]
    overall: list[tuple[str, Table]]  # each ranking over several sets, under the title of its fold
    jobs: list[Table]


def sections_of(boards: Sequence[Board], about: Mapping[str, str]) -> Iterator[Section]:
    """Yield the site's sections. `about` describes sets by their names, in addition to the test sets."""
    groups = overall_groups(boards)
    about = {known.name: known.sentence for known in official_sets().values()} | dict(about)

    def section(anchor: str, title: str, sentence: str, guide: str, own: list[Board]) -> Section:
        overall = [
            (_overall_title(group.boards), views.overall_table(group)) for group in groups if group.boards[0] in own
        ]
        sets = {board.set_name: about[board.set_name] for board in own if board.set_name in about}
        jobs = views.job_table([board for board in own if not board.beside_longer])
        return Section(anchor, title, sentence, guide, sets, own, overall, jobs)

    for suite in SUITES:
        if own := [board for board in boards if board.suite is suite]:
            yield section(suite.name, suite.title, f"{suite.sentence} {own[0].track.sentence}", suite.guide, own)
    rest = [board for board in boards if not board.suite]
    for track in dict.fromkeys(board.track for board in rest):
        own = [board for board in rest if board.track == track]
        yield section(f"track-{slug(str(track))}", _title(track), track.sentence, "protocol.md#tracks", own)


def _title(track: Track) -> str:
    words = track_words(track) or "scores on each set"
    return words[0].upper() + words[1:] + (f", at {track.size} px" if track.size else "")


def _overall_title(boards: Sequence[Board]) -> str:
    lite = ", on the lite boards" if any(board.beside_longer for board in boards) else ""
    return f"Mean {boards[0].ranking.heading} over {listed(board.title for board in boards)}{lite}"
