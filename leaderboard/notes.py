"""What a reader must know before citing a table's figures."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.standing import DOUBTED, MARKS, Standing
from bokehbench.leaderboard.statistics import LEAST_SCENES, Place
from bokehbench.protocol.measures import Column, is_outdated

FEW_SCENES = 10
_NAME = attrgetter("name")
AFTER_MARK = "\N{NO-BREAK SPACE}"  # It keeps a mark such as † on the line of the sentence that explains it.
RANGES = (
    "Brackets give the range of ranks that a method could have (paired tests over scenes, p < 0.05, Holm-corrected)."
)
_TOO_FEW = "With so few scenes, a wide range of ranks may only mean that there is too little data."
UNTESTED = (
    f"With fewer than {LEAST_SCENES} scenes there are no intervals and no tests, and the order may well be chance."
)
_REFERENCES = {"identity": "the input, unchanged", "oracle": "MPIB's compositing, given the scene's complete layers"}
_OVER_TIME = {
    "steadiness": "Steadiness is the PSNR of the change in the error from frame to frame, along the true motion.",
    "rm": "RM is the mean absolute change in the error from frame to frame.",
}
_OLD_IMPORT = "was imported by release 0.3.0, whose targets are wrong where they clip or lie askew: import it again."


def notes(boards: Sequence[Board]) -> list[str]:
    """Return the notes for the foot of a table that shows every row of these boards."""
    standings = [one for board in boards for one in board.standings]
    lines = (line for board in boards for line in (*board_notes(board), *fewer_images(board, board.filled)))
    return [*row_notes(standings), *dict.fromkeys(lines)]


def row_notes(standings: Sequence[Standing], name_of: Callable[[Standing], str] = _NAME) -> list[str]:
    used = "".join(one.marks for one in standings)
    return [
        *(f"{mark}{AFTER_MARK}{note}" for mark, note in MARKS.items() if mark in used),
        *doubts(standings, name_of),
        *outdated(standings, name_of),
    ]


def doubts(standings: Iterable[Standing], name_of: Callable[[Standing], str] = _NAME) -> list[str]:
    lines = []
    for one in standings:
        if one.doubts:
            outcome = " is not ranked" if one.is_mistaken else ""
            note = f"{name_of(one)} on {one.record.dataset}{outcome}: {' '.join(one.doubts)}"
            lines.append(f"{DOUBTED}{AFTER_MARK}{note}")
    return list(dict.fromkeys(lines))


def outdated(standings: Iterable[Standing], name_of: Callable[[Standing], str] = _NAME) -> list[str]:
    """Return a line naming the rows that the built-in methods would not give today, if there are any."""
    sets = defaultdict[str, dict[str, None]](dict)
    for one in standings:
        if one.is_outdated:
            sets[f"{name_of(one)} (version {one.record.card.version})"][one.record.dataset] = None
    places = "; ".join(f"{method} on {', '.join(names)}" for method, names in sets.items())
    return [f"Not of the method's present version: {places}."] if places else []


def board_notes(board: Board) -> list[str]:
    lines = [f"{board.set_name}: {board.record.fitted}"] if board.record.fitted else []
    if board.record.fitted and board.record.generator_version < 2:
        lines.append(f"{board.set_name} {_OLD_IMPORT}")
    if board.record.blur_scale is None:
        lines.append(f"{board.set_name}: each blur is given at the set's own size, and methods got it shrunk in step.")
    for label in dict.fromkeys(column.label for column in board.filled if column.has_unusual_weights):
        lines.append(f"{label} here is from other weights than the usual ones, so it compares with nobody else's.")
    for label, version in {column.label: column.version for column in board.filled if is_outdated(column)}.items():
        lines.append(f"{label} here is of version {version}, which this release no longer computes; score it again.")
    for label in dict.fromkeys(column.label for column in board.columns if _hides_a_version(board, column)):
        lines.append(f"{label} is blank for rows that have it from another version or other weights; score them again.")
    return lines


def _hides_a_version(board: Board, column: Column) -> bool:
    return any(
        one.rows[column.name].isna().all() and one.contender.rows[key].notna().any()
        for one in board.standings
        for key in one.contender.rows.columns.tolist()
        if key != column.key and key.startswith(f"{column.name}@")
    )


def fewer_images(board: Board, columns: Iterable[Column]) -> list[str]:
    """Count the images behind each region's means, where some image has none of that region."""
    counts = defaultdict[str, int](int)
    for column in columns:
        if column.region:
            counts[column.where] = max(counts[column.where], board.images_with(column))
    return [
        f"On {board.set_name}, the scores {where} are of {count} of the {board.images} images."
        for where, count in counts.items()
        if 0 < count < board.images and any(standing.is_whole for standing in board.standings)
    ]


def rank_notes(places: Iterable[Place], scenes: int) -> list[str]:
    """Explain the ranks of a table whose smallest board has this many scenes."""
    places = list(places)
    if any(place.low is None for place in places):
        return [UNTESTED]
    is_unsure = scenes < FEW_SCENES and any(place.low != place.high for place in places)
    return [RANGES, _TOO_FEW] if is_unsure else [RANGES] if places else []


def reference_notes(board: Board) -> list[str]:
    """Say what the rows are that are shown only for comparison."""
    return [f"The unranked row {name} is {words}." for name, words in _REFERENCES.items() if name in board.by_name]


def key_to(columns: Sequence[Column]) -> list[str]:
    """Say which way is better, what the scores over time are, and what the headings' endings mean."""
    lower = dict.fromkeys(column.label for column in columns if column.lower_is_better)
    endings = dict.fromkeys(f"The ending -{c.region} means {c.where}." for c in columns if c.region)
    return ["Higher is better.", *(f"For {label}, lower is better." for label in lower), *over_time(columns), *endings]


def over_time(columns: Sequence[Column]) -> list[str]:
    """Explain the metrics of clips, which few readers know."""
    return [sentence for metric, sentence in _OVER_TIME.items() if any(column.metric == metric for column in columns)]
