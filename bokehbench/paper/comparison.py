"""One method against the baselines on one board."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bokehbench.errors import BokehError, nearest
from bokehbench.formats.shards import Dataset
from bokehbench.harness.sources import recall
from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.boards import RANKED, Board, Standing
from bokehbench.measures import Column


class Difference(NamedTuple):
    """The method's mean less a baseline's."""

    mean: float
    low: float
    high: float
    p: float  # corrected over this method's comparisons in this column

    @property
    def is_significant(self) -> bool:
        return self.p < statistics.LEVEL


@dataclass(frozen=True)
class Comparison:
    board: Board
    own: Standing
    baselines: Sequence[Standing]  # best first

    @classmethod
    def find(
        cls, boards: Sequence[Board], method: str, dataset: Dataset, track: str, against: Sequence[str]
    ) -> "Comparison":
        """On the longest board of this dataset and track that ranks the method."""
        places = [(b, one) for b in boards if b.record.dataset_id == dataset.manifest.dataset_id for one in b.standings]
        if not places:
            raise BokehError(f"the results hold no rows of {dataset.folder}; give the dataset that was scored.")
        if not (own := [(board, one) for board, one in places if _is_named(one, method)]):
            raise BokehError(
                f"no row on {dataset.folder} is named '{method}'; {nearest(method, (p[1].name for p in places))}"
            )
        if not (on_track := [(board, one) for board, one in own if board.record.track == track]):
            tracks = ", ".join(sorted({board.record.track for board, _ in own}))
            raise BokehError(f"{method} has rows only on the track {tracks}; give the flags that you gave `score`.")
        if not (ranked := [(board, one) for board, one in on_track if board.status(one) == RANKED]):
            raise BokehError(f"{method} is not ranked on {on_track[0][0].name}; finish scoring it, or give --scenes.")
        board, standing = max(ranked, key=lambda pair: pair[0].scenes)
        others = {one.name: one for one in board.ranked if one is not standing}
        if not others:
            raise BokehError(f"{board.name} has no other ranked row; score some baselines into the same folder.")
        for name in (name for name in against if name not in others):
            raise BokehError(f"--against {name}: {board.name} ranks no other row of this name; {nearest(name, others)}")
        return cls(board, standing, [one for name, one in others.items() if not against or name in against])

    def columns(self, names: Sequence[str]) -> list[Column]:
        """By default, each that the method and some baseline have."""
        known = {column.name: column for column in self.board.filled}
        for name in (name for name in names if name not in known):
            raise BokehError(f"--column {name}: {self.board.name} has no such column; {nearest(name, known)}")
        return [known[name] for name in names] or [column for column in known.values() if self.differences(column)]

    def differences(self, column: Column) -> dict[str, Difference]:
        found = {one.name: (self.own.means[column.name] - one.means[column.name]).dropna() for one in self.baselines}
        found = {name: values for name, values in found.items() if len(values)}
        corrected = statistics.holm(list(map(statistics.paired_p, found.values())))
        return {
            name: Difference(float(values.mean()), *statistics.interval(values), float(p))
            for (name, values), p in zip(found.items(), corrected)
        }


def _is_named(standing: Standing, method: str) -> bool:
    """By its row's name, or by what `score --method` took."""
    if standing.name == method:
        return True
    found, (where, _, attribute) = recall(standing.record), method.rpartition(":")
    if not (found and where):
        return False
    theirs, _, their_attribute = found.method.rpartition(":")
    return attribute == their_attribute and Path(where).resolve() == Path(found.folder, theirs).resolve()
