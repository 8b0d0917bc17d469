"""Whether a method's rows are whole and sound. `leaderboard`, `validate` and `pack` all ask here.

A blank score is right only where its region is empty, and that is the dataset's doing: it is then blank for every
method. So rows are judged beside the other rows of their board.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from bokehbench.errors import some
from bokehbench.formats.results import LENS_FACTS, image_id
from bokehbench.formats.rows import RunRecord, SceneRows, Suspicion
from bokehbench.protocol.measures import FRAME, TRANSITION, Column, is_required, known_metrics

_IMAGE = ["scene", "lens"]
_ROUNDING = 1e-4


class Gap(NamedTuple):
    text: str
    column: str = ""  # the optional score that it takes away. Without one, none of the rows' means can be trusted


class Standard(NamedTuple):
    """What the rows of a board must be like."""

    record: RunRecord
    scenes: int
    columns: Sequence[Column]
    lenses: pd.DataFrame  # [image, LENS_FACTS], where they are known
    scored: pd.DataFrame  # [image, column]: how many methods have a value
    methods: pd.Series  # [image]: how many have a row

    @classmethod
    def of(
        cls, records: Sequence[RunRecord], tables: Sequence[pd.DataFrame], scenes: int, columns: Sequence[Column]
    ) -> "Standard":
        """Find what the runs have in common. Where they disagree the majority is right, and in a tie the first."""
        counts = Counter(map(_board_facts, records))
        record = max(records, key=lambda record: counts[_board_facts(record)])
        rows = pd.concat(tables, ignore_index=True)
        votes = rows.groupby([*_IMAGE, *LENS_FACTS], sort=False).size().sort_values(ascending=False, kind="stable")
        lenses = votes.reset_index().drop_duplicates(_IMAGE).set_index(_IMAGE)[LENS_FACTS]
        images = rows.groupby(_IMAGE)
        return cls(record, scenes, columns, lenses, images[[column.name for column in columns]].count(), images.size())


def _board_facts(record: RunRecord) -> tuple[object, ...]:
    return record.lenses, record.lens_counts, record.rank_by, record.fitted, record.frames


def find_gaps(record: RunRecord, table: pd.DataFrame, standard: Standard) -> list[Gap]:
    """`table` must be one of those that the standard was made of."""
    if _board_facts(record) != _board_facts(standard.record):
        return [Gap(f"its record ({record.lenses} lenses a scene) disagrees with the board's; score it again")]
    rows, expected = table[table.scene < standard.scenes].set_index(_IMAGE), record.images(standard.scenes)
    gaps = []
    if missing := sorted(set(expected) - set(rows.index)):
        gaps.append(Gap(f"lacks {_ids(missing)}; run `score` again, with --scenes {standard.scenes}"))
    if strays := sorted(set(rows.index) - set(expected)) or _other_lenses(rows, standard):
        gaps.append(Gap(f"its lenses are not the test set's ({_ids(strays)}); score it again"))
    return [*gaps, *_impossible(rows, standard), *_blanks(record, rows, standard)]


def _impossible(rows: pd.DataFrame, standard: Standard) -> Iterator[Gap]:
    for column in standard.columns:
        if metric := known_metrics().get(column.metric):
            low, high = metric.bounds
            values = rows[column.name].to_numpy(float)
            if outside := list(rows.index[(values < low - _ROUNDING) | (values > high + _ROUNDING)]):
                yield Gap(f"has an impossible {column.heading} for {_ids(outside)}; score it again")


def _other_lenses(rows: pd.DataFrame, standard: Standard) -> list[tuple[int, int]]:
    if standard.record.fitted:  # a fitted lens differs a little from device to device
        return []
    unlike = (rows[LENS_FACTS] != standard.lenses.reindex(rows.index)).any(axis=1)
    if standard.record.frames:  # In a clip, a layer's focus moves with it.
        return list(rows.index[unlike])
    focuses = rows.groupby(["scene", "focus_layer"]).focus.transform("nunique")
    return list(rows.index[unlike | ((rows.focus_layer >= 0) & (focuses > 1))])


def _blanks(record: RunRecord, rows: pd.DataFrame, standard: Standard) -> Iterator[Gap]:
    scored, alone = standard.scored.reindex(rows.index) > 0, standard.methods.reindex(rows.index) == 1
    versions = {column.metric: column.version for column in record.columns}
    for column in standard.columns:
        if not rows[column.name].hasnans:
            continue
        same_metric = [one.name for one in standard.columns if one.metric == column.metric]
        is_due = is_required(column) and versions.get(column.metric, column.version) == column.version
        if not is_due and rows[same_metric].isna().all(axis=None):
            continue  # it was not asked for, or it is of another version
        due = pd.Series(True, rows.index)
        if column.span == TRANSITION:  # No transition leaves a clip's last frame.
            due = pd.Series([(scene, t + 1) in rows.index for scene, t in rows.index], rows.index, bool)
        if column.region and column.span != FRAME:  # All of a region may be hidden in the next frame.
            due = scored[column.name]
        elif column.region:
            same_region = [one.name for one in standard.columns if one.region == column.region]
            due = scored[column.name] | (alone & scored[same_region].any(axis=1))
        if blank := list(rows.index[due & rows[column.name].isna()]):
            text = f"lacks {column.heading}: it is blank for {_ids(blank)}; score it again"
            yield Gap(text, "" if is_required(column) else column.name)


def verdict(scenes: Collection[SceneRows]) -> Suspicion | None:
    """Return the commonest of the scenes' suspicions, if at least half of them have one.

    It is proven if half prove it.
    """
    found = Counter(scene.suspicion for scene in scenes if scene.suspicion)
    if not found or 2 * found.total() < len(scenes):
        return None
    commonest = max(found, key=lambda one: (one.is_proven, found[one]))
    return Suspicion(cause=commonest.cause, is_proven=commonest.is_proven and 2 * found[commonest] >= len(scenes))


def _ids(images: Sequence[tuple[int, int]]) -> str:
    return some([image_id(*image) for image in images], 3)
