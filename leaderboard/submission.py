"""Checking results before they join the published leaderboard (docs/your-method.md)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from bokehbench.base.names import as_printed
from bokehbench.errors import BokehError, some
from bokehbench.formats import shipped
from bokehbench.formats.results import Run, find_runs, image_id
from bokehbench.formats.rows import RunRecord
from bokehbench.leaderboard.boards import Board, board_of
from bokehbench.leaderboard.contenders import Contender, contenders_of
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES, full_length, set_name
from bokehbench.methods.names import is_reserved
from bokehbench.protocol.measures import usual_metrics
from bokehbench.protocol.method import OURS
from bokehbench.protocol.tracks import CLEAN, Track

_TOO_GOOD_DB = 70.0  # nearer the truth than it is to a second tracing of itself


def validate(root: Path) -> list[str]:
    """Return the names of the methods that `root` adds.

    Their form and completeness are checked, not that their scores are true.
    """
    published = list(find_runs(shipped.published_folder()))
    by_name = defaultdict[str, list[Run]](list)
    for run in find_runs(root):
        if not is_published_baseline(run.record, published):
            by_name[as_printed(run.record.method)].append(run)
    if not by_name:
        raise BokehError(f"{root}: holds no new method; give the --out of `bokehbench score`.")
    faults = [f"{name}{fault}." for name, own in sorted(by_name.items()) for fault in _faults(own, published)]
    if faults:
        raise BokehError("\n".join(dict.fromkeys(faults)))
    return sorted(by_name)


def is_published_baseline(record: RunRecord, published: Sequence[Run]) -> bool:
    """Return whether a published board has our own row of this name. Nobody else's copy of it counts."""
    ours = {(run.record.board, run.record.method) for run in published if run.record.origin in OURS}
    return record.origin in OURS and (record.board, as_printed(record.method)) in ours


def name_fault(record: RunRecord) -> str:
    """Say why a run cannot stand beside the published ones under its name, if it cannot."""
    name = as_printed(record.method).casefold()
    is_ours = is_reserved(name)
    if record.origin in OURS:
        return "" if is_ours else "claims to be built in, and is not; score it again"
    return "this name is taken; score again with --name" if is_ours else ""


def _faults(own: Sequence[Run], published: Sequence[Run]) -> Iterator[str]:
    """List the faults of a run, each in words that follow the method's name."""
    records = [run.record for run in own]
    yield from (f": {fault}" for fault in map(name_fault, records) if fault)
    if len({record.identity_across_boards for record in records}) > 1:
        yield ": has rows of several versions; score every set with one, in a new folder"
    yield from _lacking_sets(records)
    for contender in contenders_of(Contender.of(run) for run in own):
        record = contender.record
        where = f" on {set_name(record.dataset, record.dataset_id)}"
        if record.track != CLEAN:
            where += f" ({record.track})"
        if (count := sum(other.board == record.board for other in records)) > 1:
            yield f"{where}: has {count} runs; give exactly one"
        elif fault := _fault(contender, published):
            yield f"{where}: {fault} ({contender.runs[0].place})"


def _lacking_sets(records: Sequence[RunRecord]) -> Iterator[str]:
    """List the sets that a method lacks.

    It enters a suite with all the suite's sets, and either lite or full on all alike.
    """
    for suite in SUITES:
        entered = {part: record for part in suite.parts for record in records if part.holds(record)}
        if len({min(record.scenes, part.length) > LITE_SCENES for part, record in entered.items()}) > 1:
            yield ": is lite on one set and full on another; score all alike, in a new folder"
        for part in suite.parts:
            if entered and part not in entered:
                yield f" on {part.set.name}: has 0 runs for the suite {suite.name}; give exactly one"


def _fault(own: Contender, published: Sequence[Run]) -> str:
    record = own.record
    references = [run for run in published if run.record.board == (record.dataset_id, record.protocol, CLEAN)]
    if not references:
        return f"{record.dataset_id} is not a published test set; remove it"
    lite = min(max(run.record.scenes for run in references), LITE_SCENES)
    full = full_length(record) or lite
    same_board = [run for run in published if run.record.board == record.board]
    witnesses = same_board or (references if Track.parse(record.track).keeps_the_truth else [])
    scenes = full if record.scenes >= full else lite
    board = board_of([own, *(Contender.of(run, is_shipped=True) for run in witnesses)], scenes)
    standing = board.standings[0]
    if standing.gaps:
        return standing.gaps[0].text
    if scenes < record.scenes < full:
        return f"covers {record.scenes} scenes; score exactly {lite} or all {full}, in a new folder"
    if own.suspicion and own.suspicion.is_proven:
        return own.suspicion.cause
    return _score_fault(board, standing, bool(same_board)) or _card_fault(record)


def _score_fault(board: Board, own: Standing, is_published: bool) -> str:
    usual = {metric.name for metric in usual_metrics()}
    for column in board.columns:
        is_due = is_published and any(other.rows[column.name].notna().any() for other in board.standings[1:])
        if column.metric in usual and is_due and own.rows[column.name].isna().all():
            return f"lacks {column.heading}; score it again, with the usual weights for that metric"
        if column.unit == "dB" and len(exact := own.rows[own.rows[column.name] > _TOO_GOOD_DB]):
            images = some(list(map(image_id, exact.scene, exact.lens)), 3)
            return f"{images} score over {_TOO_GOOD_DB:g} dB, so they are the truth; score the method's own pictures"
    return ""


def _card_fault(record: RunRecord) -> str:
    card = record.card
    if record.origin in OURS or (card.description and (card.paper or card.code) and card.training_data):
        return ""
    return "its card lacks a description, a paper or code link, or training_data; give --card"
