"""Checking results before they join the published leaderboard (docs/submitting.md)."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bokehbench.base.names import as_printed
from bokehbench.catalogue import builtin_of
from bokehbench.errors import BokehError, log, some
from bokehbench.formats import shipped
from bokehbench.formats.results import Run, find_runs, image_id
from bokehbench.formats.rows import OURS, RunRecord
from bokehbench.leaderboard.boards import Board, Standing, board_key, board_of
from bokehbench.leaderboard.contenders import Found, contenders_of
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES, official_sets, set_name
from bokehbench.measures import USUAL_COLUMNS, usual_metrics
from bokehbench.tracks import CLEAN, TrackName

_TOO_GOOD_DB = 70.0  # nearer the truth than it is to a second tracing of itself


def validate(root: Path) -> list[str]:
    """The names of the methods that `root` adds. It checks form and completeness, not that the scores are true."""
    published = list(find_runs(shipped.published_folder()))
    runs = [run for run in find_runs(root) if not is_published_baseline(run.record, published)]
    by_name = dict[str, list[Run]]()
    for run in runs:
        by_name.setdefault(as_printed(run.record.method), []).append(run)
    if not runs:
        raise BokehError(f"{root}: holds no new method; give the --out of `bokehbench score`.")
    faults = [f"{name}{fault}." for name, own in sorted(by_name.items()) for fault in _faults(own, published)]
    if faults:
        raise BokehError("\n".join(dict.fromkeys(faults)))
    return sorted(by_name)


def is_published_baseline(record: RunRecord, published: Sequence[Run]) -> bool:
    """Whether a published board has our own row of this name. Nobody else's copy of it counts."""
    place = board_key(record), as_printed(record.method)
    ours = (run.record for run in published if run.record.origin in OURS)
    return record.origin in OURS and any((board_key(one), one.method) == place for one in ours)


def name_fault(record: RunRecord, published: Sequence[Run]) -> str:
    """Why a run cannot stand beside the published ones under its name, if it cannot."""
    if record.origin in OURS:
        is_ours = builtin_of(record.method) or record.method == "oracle"
        return "" if is_ours else "claims to be built in, and is not; score it again"
    name = as_printed(record.method).casefold()
    taken = any(run.record.origin in OURS and run.record.method == name for run in published)
    return "this name is taken; score again with --name" if taken else ""


def _faults(own: Sequence[Run], published: Sequence[Run]) -> Iterator[str]:
    """Each follows the method's name."""
    records = [run.record for run in own]
    yield from (f": {fault}" for record in records if (fault := name_fault(record, published)))
    if not all(record.may_share_a_row(records[0]) for record in records):
        yield ": has rows of several versions; score every set with one, in a new folder"
    yield from _lacking_sets(records, published)
    for run in own:
        where = f" on {set_name(run.record.dataset, run.record.dataset_id)}"
        if run.record.track != CLEAN:
            where += f" ({run.record.track})"
        if (count := sum(board_key(record) == board_key(run.record) for record in records)) > 1:
            yield f"{where}: has {count} runs; give exactly one"
        elif fault := _fault(run, published) or reused_pictures(run, own):
            yield f"{where}: {fault} ({run.place})"


def _lacking_sets(records: Sequence[RunRecord], published: Sequence[Run]) -> Iterator[str]:
    """A method enters a suite with all its sets, and lite or full on all alike."""
    lengths = {(record.dataset_id, record.track): record.scenes for record in records}
    for suite in SUITES:
        parts = [(part, lengths.get((part.set.dataset_id, part.track))) for part in suite.parts]
        if not any(scenes for _, scenes in parts):
            continue
        if len({scenes > LITE_SCENES for _, scenes in parts if scenes}) > 1:
            yield ": is lite on one set and full on another; score all alike, in a new folder"
        for part in (part for part, scenes in parts if not scenes):
            if part.optional:
                log.warning("%s has no rows on %s, and will not be ranked there", records[0].method, part.set.name)
            else:
                yield f" on {part.set.name}: has 0 runs for the suite {suite.name}; give exactly one"


def _fault(run: Run, published: Sequence[Run]) -> str:
    record = run.record
    references = [one for one in published if board_key(one.record) == (record.dataset_id, record.protocol, CLEAN)]
    if not references:
        return f"{record.dataset_id} is not a published test set; remove it"
    known = official_sets().get(record.dataset_id)
    lite, full = min(max(one.record.scenes for one in references), LITE_SCENES), known and known.scenes
    same_board = [one for one in published if board_key(one.record) == board_key(record)]
    # The lenses and the regions are the dataset's, on any track; but a region may vanish when it is shrunk.
    witnesses = same_board or ([] if TrackName.parse(record.track).size else references)
    (own,) = contenders_of([Found(run, Path())])
    board = board_of(
        [own, *contenders_of([Found(one, None) for one in witnesses])], record.scenes if record.scenes == full else lite
    )
    if gaps := board.standings[0].gaps:
        return gaps[0].text
    if record.scenes != board.scenes:
        choices = f"{lite} or all {full}" if full and full > lite else lite
        return f"covers {record.scenes} scenes; score exactly {choices}, in a new folder"
    return _score_fault(board, board.standings[0], bool(same_board)) or _card_fault(record)


def _score_fault(board: Board, own: Standing, is_published: bool) -> str:
    usual = {metric.name for metric in usual_metrics()}
    for column in (column for column in board.columns if column.metric in usual):
        is_due = is_published and any(other.rows[column.name].notna().any() for other in board.standings[1:])
        if is_due and own.rows[column.name].isna().all():
            return f"lacks {column.heading}; score it again, with the usual weights for that metric"
    for column in (column for column in USUAL_COLUMNS if column.unit == "dB"):
        if len(exact := own.rows[own.rows[column.name] > _TOO_GOOD_DB]):
            images = some([image_id(row.scene, row.lens) for row in exact.itertuples()], 3)
            return f"{images} score over {_TOO_GOOD_DB:g} dB, so they are the truth; score the method's own pictures"
    return ""


def _card_fault(record: RunRecord) -> str:
    card = record.card
    if record.origin in OURS or (card.description and (card.paper or card.code) and card.training_data):
        return ""
    return "its card lacks a description, a paper or code link, or training_data; give --card"


def reused_pictures(run: Run, others: Sequence[Run]) -> str:
    """A message if the same pictures stand on another track, where they would have had other inputs."""
    record, score = run.record, USUAL_COLUMNS[0].name
    if record.origin != "predictions" or not record.card.needs_disparity:
        return ""
    for other in others:
        theirs = other.record
        if theirs.origin == "predictions" and theirs.dataset_id == record.dataset_id and theirs.track != record.track:
            both = run.table().merge(other.table(), on=["scene", "lens"], suffixes=("", "_other"))
            same = (both[score] == both[f"{score}_other"]).mean() > 0.5
            if same or theirs.fingerprint == record.fingerprint:
                return (
                    f"{record.method}: the same pictures are scored on the tracks {theirs.track} and {record.track}. "
                    "Give `export` the flags that you give `score`, and render them again"
                )
    return ""
