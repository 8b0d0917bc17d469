"""What results hold (docs/format.md): the record of a run, and a row of scores for each image."""

from collections.abc import Iterable, Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from bokehbench.base import files
from bokehbench.base.records import Record
from bokehbench.measures import USUAL_COLUMNS, Column
from bokehbench.method import Card

PROTOCOL = 1
OURS = ("built-in", "reference")  # the origins of rows that our own code made

_PROBE_TOLERANCE = 2e-5
_WHOLE_PROBE = 24  # values, from the tiny scene. A shorter probe is of a dataset's first scene
_MOST_COLLISIONS = 16
_FIELDS = {column.key: column.name for column in USUAL_COLUMNS}  # these values have fields of their own in a row

Origin = Literal["built-in", "reference", "code", "predictions"]
Decibels = Annotated[float, Field(ge=0, le=100)]
Similarity = Annotated[float, Field(ge=-1.0001, le=1.0001)]


class RunRecord(Record):
    added_in: ClassVar = dict.fromkeys(("source", "probe_spread"), 2) | dict.fromkeys(
        ("columns", "rank_by", "fitted", "lens_counts"), 3
    )

    format_version: int = 3
    protocol: int = PROTOCOL
    dataset: str
    dataset_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    scenes: Annotated[int, Field(ge=1, le=10**6)]  # that were asked for
    lenses: Annotated[int, Field(ge=1, le=10**4)]
    track: str  # see tracks.py
    method: Annotated[str, Field(min_length=1)]
    origin: Origin
    card: Card
    weights: dict[str, str]  # SHA-256 of each file
    fingerprint: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    probe: tuple[float, ...]  # a summary of the method's output on a tiny scene
    release: str
    time: str  # when it was last asked for, UTC
    source: str = ""  # a hash of where a user's code or pictures were: it tells a new version from another method
    probe_spread: NonNegativeFloat = 0.0  # how far chance may move the probe
    columns: tuple[Column, ...] = ()  # beyond the usual five, in the order in which they were last asked for
    rank_by: str = ""  # these three are as in the dataset's manifest
    fitted: str = ""
    lens_counts: tuple[PositiveInt, ...] = ()

    def _holds_default(self, key: str) -> bool:
        if self.added_in[key] == 2:  # version 2 has both
            return not (self.source or self.probe_spread)
        return super()._holds_default(key)

    def images(self, scenes: int) -> list[tuple[int, int]]:
        """The scene and lens of each image in the first scenes."""
        counts = self.lens_counts[:scenes] or [self.lenses] * scenes
        return [(scene, lens) for scene, count in enumerate(counts) for lens in range(count)]

    def with_columns(self, columns: Iterable[Column]) -> "RunRecord":
        later = [column for column in columns if column not in USUAL_COLUMNS]
        earlier = [column for column in self.columns if column.key not in {one.key for one in later}]
        return self.model_copy(update={"columns": (*earlier, *later)})

    def joined(self, other: "RunRecord") -> "RunRecord":
        """This record, covering also what another of the same method covers."""
        both = other.with_columns(self.columns)
        return self.model_copy(update={"scenes": max(self.scenes, other.scenes), "columns": both.columns})

    def _probes_agree(self, other: "RunRecord") -> bool:
        return probes_agree(self.probe, other.probe, max(self.probe_spread, other.probe_spread))

    def is_same_method(self, other: "RunRecord") -> bool:
        return self.fingerprint == other.fingerprint and self._probes_agree(other)

    def is_rival_of(self, other: "RunRecord") -> bool:
        """Whether it is known to be another method of the same name, and not another version of one."""
        from_elsewhere = bool(self.source and other.source) and self.source != other.source
        return self.method == other.method and from_elsewhere and not self.is_same_method(other)

    def may_share_a_row(self, other: "RunRecord") -> bool:
        """Whether two runs of one name, on different boards, may stand in one row of a table."""
        if self.origin != other.origin:
            return False
        if self.origin != "code":  # pictures differ from set to set; and a table names an older built-in version
            return self.origin in OURS or self.card == other.card
        related = self.fingerprint in _successors(other.fingerprint) or other.fingerprint in _successors(
            self.fingerprint
        )
        return related and (len(self.probe) < _WHOLE_PROBE or self._probes_agree(other))


def probes_agree(ours: tuple[float, ...], theirs: tuple[float, ...], spread: float) -> bool:
    """They may differ by the rounding of another machine, and by chance if the method draws random numbers."""
    return len(ours) == len(theirs) and all(abs(a - b) <= _PROBE_TOLERANCE + spread for a, b in zip(ours, theirs))


def next_fingerprint(fingerprint: str) -> str:
    """For a method whose own is taken by one with the same files and another output."""
    return files.digest(fingerprint)


def _successors(fingerprint: str) -> list[str]:
    chain = [fingerprint]
    while len(chain) < _MOST_COLLISIONS:
        chain.append(next_fingerprint(chain[-1]))
    return chain


class Row(Record):
    added_in: ClassVar = dict.fromkeys(("f_number", "scores"), 2)

    lens: NonNegativeInt
    blur: float
    focus: float
    focus_layer: int
    psnr: Decibels
    psnr_ob: Decibels | None
    ssim: Similarity
    ssim_ob: Similarity | None
    lpips: NonNegativeFloat | None
    seconds: NonNegativeFloat | None
    file_format: str = ""  # of a prediction
    f_number: float | None = None  # of a real photograph
    scores: dict[str, float | None] = Field(default={})  # of every other column, by its key. None: the region is empty

    def values(self) -> dict[str, float | None]:
        """By the columns' keys."""
        return {key: getattr(self, name) for key, name in _FIELDS.items()} | self.scores

    @staticmethod
    def fields_for(values: Mapping[str, float | None]) -> dict[str, object]:
        scores = {key: value for key, value in values.items() if key not in _FIELDS}
        return {name: values.get(key) for key, name in _FIELDS.items()} | {"scores": scores}

    def filled_from(self, other: "Row") -> "Row":
        """This row, with the values that only the other has."""
        known = {key: value for key, value in self.values().items() if value is not None}
        return self.model_copy(update=self.fields_for(self.values() | other.values() | known))

    def agrees_with(self, other: "Row") -> bool:
        """In all but time, wherever both have a value."""
        same_lens = (self.blur, self.focus, self.focus_layer) == (other.blur, other.focus, other.focus_layer)
        return same_lens and self.filled_from(other).values() == other.filled_from(self).values()


class SceneRows(Record):
    format_version: int = 2
    scene: NonNegativeInt
    hardware: str
    time: str
    prepare_seconds: NonNegativeFloat | None
    rows: tuple[Row, ...]

    def filled_from(self, other: "SceneRows | None") -> "SceneRows":
        rows = {row.lens: row for row in other.rows} if other else {}
        rows |= {row.lens: row.filled_from(rows[row.lens]) if row.lens in rows else row for row in self.rows}
        return self.model_copy(update={"rows": tuple(row for _, row in sorted(rows.items()))})
