"""Remembering, in the user's own cache, where each scored method lives, so that `paper` can render it again.

Results hold only a hash of the place. So they tell nobody a path, and nobody's results can make us run code.
"""

import os
from contextlib import suppress
from pathlib import Path

from bokehbench.base.folders import cache_dir
from bokehbench.base.hashes import digest
from bokehbench.base.records import Record
from bokehbench.formats.rows import RunRecord
from bokehbench.harness.entries import Entry
from bokehbench.harness.method_entry import MethodEntry
from bokehbench.harness.predictions import Predictions


class Whereabouts(Record):
    format_version: int = 1
    folder: str  # that `score` ran in
    method: str = ""  # as `--method` took it
    weights: tuple[str, ...] = ()
    seed: int = 0
    predictions: str = ""


def _path(record: RunRecord) -> Path:
    return cache_dir() / "methods" / f"{digest(record.source, record.fingerprint)}.json"


def remember(entry: Entry, record: RunRecord) -> None:
    if isinstance(entry, Predictions):
        found = Whereabouts(folder=os.getcwd(), predictions=str(entry.source))
    elif (
        isinstance(entry, MethodEntry)
        and isinstance(entry.source, str)
        and (record.source or entry.weights or ":" in entry.source)
    ):
        weights = tuple(map(str, entry.weights))
        found = Whereabouts(folder=os.getcwd(), method=entry.source, weights=weights, seed=entry.seed)
    else:
        return
    with suppress(OSError):  # a cache that cannot be written is no reason to stop scoring
        found.save(_path(record))


def recall(record: RunRecord) -> Whereabouts | None:
    return Whereabouts.load(_path(record)) if _path(record).is_file() else None
