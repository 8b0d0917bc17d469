"""The user's methods against the baselines, on one board."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from bokehbench.errors import BokehError, nearest
from bokehbench.formats.shards import Dataset
from bokehbench.harness.sources import recall
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.statistics import Difference
from bokehbench.methods.names import MethodName
from bokehbench.protocol.measures import Column


@dataclass(frozen=True)
class Comparison:
    board: Board
    own: Standing
    variants: Sequence[Standing]  # of the user's method
    baselines: Sequence[Standing]  # best first

    @classmethod
    def find(
        cls, boards: Sequence[Board], methods: Sequence[str], dataset: Dataset, track: str, against: Sequence[str]
    ) -> Self:
        """Compare the methods on the longest board of this dataset and track that ranks them all."""
        boards = [board for board in boards if board.record.dataset_id == dataset.manifest.dataset_id]
        if not boards:
            raise BokehError(f"the results hold no rows of {dataset.folder}; give the dataset that was scored.")
        places = [_places_of(method, boards, dataset, track) for method in methods]
        board = max((board for board in boards if all(board in own for own in places)), key=lambda one: one.scenes)
        own, *variants = (found[board] for found in places)
        if len({own, *variants}) < len(methods):
            raise BokehError("--method names one row twice; give each once.")
        others = {one.name: one for one in board.ranked if one not in (own, *variants)}
        if not others:
            raise BokehError(f"{board.name} has no other ranked row; score some baselines into the same folder.")
        for name in against:
            if name not in others:
                raise BokehError(f"--against {name}: {board.name} ranks no other such row; {nearest(name, others)}")
        return cls(board, own, variants, [one for name, one in others.items() if not against or name in against])

    @property
    def is_tested(self) -> bool:
        return self.board.is_tested

    def columns(self, names: Sequence[str], short: bool) -> list[Column]:
        """Return the named columns, or by default each one that the method and some baseline both have."""
        known = {column.name: column for column in self.board.filled}
        for name in names:
            if name not in known:
                raise BokehError(f"--column {name}: {self.board.name} has no such column; {nearest(name, known)}")
        usual = self.board.short_columns if short else self.board.filled
        return [known[name] for name in names] or [column for column in usual if self.differences(column)]

    def differences(self, column: Column, others: Sequence[Standing] | None = None) -> dict[str, Difference]:
        """Return the method's mean less that of each baseline, or of each of `others`.

        The tests are corrected as one family.
        """
        pairs = [(self.own.name, one.name) for one in (self.baselines if others is None else others)]
        return {other: difference for (_, other), difference in self.board.compare(column, pairs).items()}


def _places_of(method: str, boards: Sequence[Board], dataset: Dataset, track: str) -> dict[Board, Standing]:
    named = [(board, one) for board in boards for one in board.standings if _is_named(one, method)]
    own = dict(sorted(named, key=lambda pair: pair[1].record.time))  # Of two namesakes, the one scored last counts.
    if not own:
        names = (name for board in boards for name in board.by_name)
        raise BokehError(f"no row on {dataset.folder} is named '{method}'; {nearest(method, names)}")
    on_track = {board: one for board, one in own.items() if board.record.track == track}
    if not on_track:
        tracks = ", ".join(sorted({board.record.track for board in own}))
        raise BokehError(f"{method} has rows only on the track {tracks}; give the flags that you gave `score`.")
    ranked = {board: one for board, one in on_track.items() if one.name in board.places}
    if not ranked:
        board, one = next(iter(on_track.items()))
        remedy = " ".join(one.doubts) if one.is_mistaken else "Finish scoring it, or give --scenes."
        raise BokehError(f"{method} is not ranked on {board.name}. {remedy}")
    return ranked


def _is_named(standing: Standing, method: str) -> bool:
    """Say whether `method` is this row's name, or what `score --method` took for it."""
    if standing.name == method:
        return True
    with suppress(BokehError):  # it may be the name of another row
        return any(_code_of(found.method, found.folder) == _code_of(method) for found in recall(standing.record))
    return False


def _code_of(method: str, folder: str = "") -> object:
    name = MethodName.parse(method, folder)
    return (name.target.resolved(folder), name.options) if name.target else method
