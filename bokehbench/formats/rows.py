"""What results hold (docs/format.md): the record of a run, and a row of scores for each image."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from bokehbench.base.hashes import digest
from bokehbench.base.names import as_printed
from bokehbench.base.records import Record
from bokehbench.protocol.measures import USUAL_COLUMNS, Column
from bokehbench.protocol.method import Card, Origin
from bokehbench.protocol.tracks import SHARP, Track

PROTOCOL = 1

_OTHER_MACHINE = 2e-3  # by which it may move a score, as a share of it or absolutely
_PROBE_DIGITS = 4  # that a revision hashes. Another machine's rounding seldom reaches them
_OLD_PROBE_VALUES = 24  # of a whole probe. One of fewer was taken on a scene of the dataset
# Up to version 3 of a scene's rows, these scores had fields of their own, and records did not list their columns.
_OLD_COLUMNS = tuple(column.model_copy(update={"version": "1"}) for column in USUAL_COLUMNS)
_OLD_FIELDS = {column.name: column.key for column in _OLD_COLUMNS}

BoardKey = tuple[str, int, str]  # dataset id, protocol, track
Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Probes = dict[str, tuple[float, ...]]  # a summary of a method's pictures of a tiny scene, for each way of calling it


def first_revision(origin: str, fingerprint: str, probes: Probes) -> str:
    """Return the revision that a method gets, unless another in its results folder has that already.

    It depends on the method alone, so rows that were scored into two folders can be merged.
    """
    if origin != "code":
        return fingerprint
    rounded = {call: [round(value, _PROBE_DIGITS) for value in values] for call, values in probes.items()}
    return digest(fingerprint, rounded)


class RunRecord(Record):
    format_version: int = 5
    protocol: int = PROTOCOL
    dataset: str
    dataset_id: Digest
    scenes: Annotated[int, Field(ge=1, le=10**6)]  # that were asked for
    lenses: Annotated[int, Field(ge=1, le=10**4)]
    track: str  # see tracks.py
    method: Annotated[str, Field(min_length=1)]
    origin: Origin
    card: Card
    weights: dict[str, str]  # SHA-256 of each file
    fingerprint: Digest  # a hash of the method's files, or of its pictures
    revision: Digest  # which `score` decided. Every reader takes its word
    probes: Probes = Field(default={})
    probe_spread: NonNegativeFloat = 0.0  # how far other random numbers moved the probes
    release: str
    time: str  # when it was last asked for, UTC
    # For a hash of each place where a user's code or pictures were, when the method was last asked for from there.
    sources: dict[str, str] = Field(default={})
    # For each of those sources, a hash of its path from the results folder, which is the same when both have moved.
    relative_places: dict[str, str] = Field(default={})
    is_checked: bool = False  # `score` compared it with the rows of other boards, or the pictures' names with the track
    columns: tuple[Column, ...] = ()  # in the order in which they were last asked for
    rank_by: str = ""  # these three are as in the dataset's manifest
    fitted: str = ""
    lens_counts: tuple[PositiveInt, ...] = ()
    generator_version: int = 1  # as in the manifest, for real pairs
    frame: tuple[PositiveInt, PositiveInt] | None = None  # the width and height of a made set, before any --size
    frames: NonNegativeInt = 0  # of the longest clip, or 0 for stills. Each frame has a row, as a lens does
    caution: str = ""  # what a reader must know of the method's rows

    @classmethod
    def parse_versioned(cls, values: dict[str, Any], source: object) -> Self:
        if values.get("format_version") not in (1, 2, 3, 4):
            return super().parse_versioned(values, source)
        values = dict(values)
        probe = values.pop("probe", None)
        call = SHARP if isinstance(probe, list) and len(probe) == _OLD_PROBE_VALUES else "first scene"
        values["probes"] = {call: probe} if probe != [] else {}
        values["sources"] = {str(values.pop("source", "")): values.get("time")}
        old = super().parse_versioned(values | {"revision": values.get("fingerprint")}, source)
        revision = first_revision(old.origin, old.fingerprint, old.probes)
        return old.model_copy(update={"revision": revision, "columns": (*_OLD_COLUMNS, *old.columns)})

    @property
    def board(self) -> BoardKey:
        return self.dataset_id, self.protocol, self.track

    @property
    def identity(self) -> tuple[str, str, str]:
        """Rows are of one method exactly when this is equal."""
        return as_printed(self.method), self.origin, self.revision

    @property
    def identity_across_boards(self) -> tuple[str, str, str]:
        """Each board has predictions of its own, so across boards their card stands in for the revision."""
        if self.origin != "predictions":
            return self.identity
        return as_printed(self.method), self.origin, self.card.model_dump_json(exclude={"apertures"})

    @property
    def blur_scale(self) -> float | None:
        """Return the factor by which --size shrank each blur, or None if the set's own size is not known."""
        size = Track.parse(self.track).size
        return 1.0 if not size else size / max(self.frame) if self.frame else None

    def images(self, scenes: int) -> list[tuple[int, int]]:
        """Return the scene and lens of each image in the first scenes."""
        counts = self.lens_counts[:scenes] or [self.lenses] * scenes
        return [(scene, lens) for scene, count in enumerate(counts) for lens in range(count)]

    def joined(self, other: "RunRecord") -> "RunRecord":
        """Return this record, covering also what another of the same method covers."""
        columns = (*(column for column in other.columns if column not in self.columns), *self.columns)
        sources = latest_times([self, other])
        if len(sources) > 1:
            sources.pop("", None)  # release 0.1.0 did not note the source, and now it is known
        return self.model_copy(
            update={
                "scenes": max(self.scenes, other.scenes),
                "columns": columns,
                "sources": sources,
                "relative_places": other.relative_places | self.relative_places,
                "probes": self.probes | other.probes,  # so that many tiny changes cannot add up unnoticed
                "is_checked": self.is_checked or other.is_checked,
            }
        )


def latest_times(records: Iterable[RunRecord]) -> dict[str, str]:
    """Return when any of these runs was last asked for from each source."""
    return {source: time for time, source in sorted((t, s) for record in records for s, t in record.sources.items())}


def _with_old_fields_moved(values: Any) -> Any:
    if not (isinstance(values, dict) and "psnr" in values and isinstance(values.get("scores", {}), dict)):
        return values
    rest = dict(values)
    rest["scores"] = {key: rest.pop(name, None) for name, key in _OLD_FIELDS.items()} | values.get("scores", {})
    return rest


class Row(Record):
    lens: NonNegativeInt
    blur: float  # of the dataset's lens, before any --size
    focus: float
    focus_layer: int
    seconds: NonNegativeFloat | None
    file_format: str = ""  # of a prediction
    f_number: float | None = None  # of a real photograph
    job: str = ""  # on the refocusing track, and in a generated clip; see tracks.JOBS
    scores: dict[str, float | None]  # by each column's key. None means that the region is empty

    _upgraded = model_validator(mode="before")(staticmethod(_with_old_fields_moved))

    @classmethod
    def parse(cls, values: dict[str, Any], source: object) -> Self:
        return super().parse(_with_old_fields_moved(values), source)

    def filled_from(self, other: "Row") -> "Row":
        """Return this row, with the values that only the other has."""
        known = {key: value for key, value in self.scores.items() if value is not None}
        return self.model_copy(update={"scores": self.scores | other.scores | known})

    def agrees_with(self, other: "Row") -> bool:
        """Compare the lenses, and each score that both rows have to within another machine's rounding."""
        pairs = ((value, other.scores.get(key)) for key, value in self.scores.items())
        return (self.blur, self.focus, self.focus_layer) == (other.blur, other.focus, other.focus_layer) and all(
            a is None or b is None or math.isclose(a, b, rel_tol=_OTHER_MACHINE, abs_tol=_OTHER_MACHINE)
            for a, b in pairs
        )


class Suspicion(Record):
    """What seems wrong with a scene's pictures."""

    cause: str
    is_proven: bool = False


class SceneRows(Record):
    format_version: int = 4
    scene: NonNegativeInt
    hardware: str
    time: str
    prepare_seconds: NonNegativeFloat | None
    suspicion: Suspicion | None = None
    rows: tuple[Row, ...]


Scenes = Mapping[int, SceneRows]  # by the scene's number


def merged(kept: Scenes, more: Scenes) -> dict[int, SceneRows]:
    """Merge two sets of one method's rows. Every value and time in `kept` stays, and `more` adds what it lacks."""
    scenes = {**more, **kept}
    for number, ours, theirs in _in_both(kept, more):
        rows = {row.lens: row for row in theirs.rows}
        rows |= {row.lens: row.filled_from(rows[row.lens]) if row.lens in rows else row for row in ours.rows}
        in_order = tuple(row for _, row in sorted(rows.items()))
        scenes[number] = ours.model_copy(update={"rows": in_order, "suspicion": ours.suspicion or theirs.suspicion})
    return dict(sorted(scenes.items()))


def conflicts(kept: Scenes, more: Scenes) -> list[int]:
    """Return the scenes for which two sets of rows have different scores. Such sets must not be merged."""
    found = []
    for number, ours, theirs in _in_both(kept, more):
        rows = {row.lens: row for row in theirs.rows}
        if not all(row.agrees_with(rows[row.lens]) for row in ours.rows if row.lens in rows):
            found.append(number)
    return found


def _in_both(kept: Scenes, more: Scenes) -> list[tuple[int, SceneRows, SceneRows]]:
    return [(number, ours, more[number]) for number, ours in kept.items() if more.get(number, ours) is not ours]
