"""A row of the tables: one method on one board, with what a reader must know of it."""

import re
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np
import pandas as pd

from bokehbench.formats.gaps import Gap
from bokehbench.formats.results import is_lossy
from bokehbench.formats.rows import RunRecord
from bokehbench.leaderboard.contenders import Contender
from bokehbench.leaderboard.statistics import Estimate
from bokehbench.methods.variant import Variant, variant_of
from bokehbench.protocol.measures import Column
from bokehbench.protocol.method import OURS
from bokehbench.protocol.tracks import PHOTO_ONLY, Track

MARKS = {
    "†": "Re-implemented with a small network that bokehbench trained, in whole or in part: not the authors' model.",
    "‡": "Uses a network that was trained on scenes of 3D objects. The other built-in networks saw only flat cut-outs.",
    "§": "Took no depth map, where the other rows were given one.",
    "¶": "Scored from JPEG or other lossy files.",
}
DOUBTED = "?"  # this mark has a note of its own for each row


class Status(StrEnum):
    """Whether a row is ranked, and if not, why. Tables list the rows in this order."""

    RANKED = "ranked"
    UNRANKED = "unranked"
    REFERENCE = "reference"
    INCOMPLETE = "incomplete"


@dataclass(frozen=True, eq=False)
class Standing:
    contender: Contender
    rows: pd.DataFrame  # of the board's scenes, with the board's columns
    gaps: list[Gap]
    means: pd.DataFrame  # [each of the board's scenes, column]; blank in any column that has a gap

    @property
    def name(self) -> str:
        return self.contender.name

    @property
    def record(self) -> RunRecord:
        return self.contender.record

    @property
    def variant(self) -> Variant | None:
        return variant_of(self.record.method) if self.record.origin in OURS else None

    @property
    def title(self) -> str:
        """Return the method's name for readers. A name such as "two_layers:render" becomes "Two layers"."""
        method = self.record.method
        tag = self.name.removeprefix(method)
        if self.variant:
            return self.variant.title + tag
        if code := re.fullmatch(r"([\w.]+):([\w.]+?)(,\w+=.*?)??(?:,seed=(\d+))?", method):
            words = (code[1] if code[2] == "render" else code[2]).rpartition(".")[2].replace("_", " ")
            options = f" ({code[3][1:].replace(',', ', ')})" if code[3] else ""
            return words[:1].upper() + words[1:] + options + (f", seed {code[4]}" if code[4] else "") + tag
        return self.name

    @property
    def citation_key(self) -> str:
        return self.variant.spec.cite if self.variant else self.record.card.citation_key

    @property
    def is_whole(self) -> bool:
        return all(gap.column for gap in self.gaps)

    @property
    def is_mistaken(self) -> bool:
        return bool(self.contender.suspicion and self.contender.suspicion.is_proven)

    @property
    def doubts(self) -> list[str]:
        suspicion = self.contender.suspicion
        found = [f"{suspicion.cause[0].upper()}{suspicion.cause[1:].rstrip('?')}."] if suspicion else []
        return [*found, self.record.caution] if self.record.caution else found

    @property
    def is_outdated(self) -> bool:
        return self.variant is not None and self.variant.card.version != self.record.card.version

    @cached_property
    def is_lossy(self) -> bool:
        return any(map(is_lossy, set(self.rows.file_format)))

    @property
    def marks(self) -> str:
        record = self.record
        others_had_a_map = Track.parse(record.track).kind != PHOTO_ONLY and not record.fitted
        holds = {
            "†": self.variant and self.variant.is_stand_in,
            "‡": self.variant and self.variant.saw_solid,
            "§": others_had_a_map and not record.card.needs_disparity,
            "¶": self.is_lossy,
            DOUBTED: self.doubts,
        }
        return "".join(mark for mark in holds if holds[mark])

    @property
    def weights(self) -> str:
        """Return each file's name, and the start of its hash."""
        return "; ".join(f"{name} {sha256[:12]}" for name, sha256 in sorted(self.record.weights.items()))

    @property
    def hardware(self) -> list[str]:
        return sorted(set(self.rows.hardware) - {""})

    @property
    def prepare_seconds(self) -> float:
        return float(self.rows.groupby("scene").prepare_seconds.first().mean())

    @property
    def lens_seconds(self) -> float:
        return float(self.rows.seconds.mean())

    def scores(self, column: Column) -> np.ndarray:
        """Return the method's score on each scene."""
        return self.means[column.name].to_numpy()

    def estimate(self, column: Column) -> Estimate:
        return Estimate.of([self.scores(column)])

    def mean(self, column: Column) -> float:
        return float(self.means[column.name].mean())
