"""The results format (docs/format.md): a folder for each method on each dataset, and a file for each scene."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from bokehbench import files
from bokehbench.errors import BokehError
from bokehbench.method import Card
from bokehbench.records import Record

FORMAT_VERSION = 1
PROTOCOL = 1
METRICS = ("psnr", "psnr_ob", "ssim", "ssim_ob", "lpips")
RECORD = "record.json"
CLEAN, ABLATION = "clean", "ablation"

_PROBE_TOLERANCE = 2e-5

Origin = Literal["built-in", "reference", "code", "predictions"]
Decibels = Annotated[float, Field(ge=0, le=100)]
Similarity = Annotated[float, Field(ge=-1.0001, le=1.0001)]


class RunRecord(Record):
    format_version: int = FORMAT_VERSION
    protocol: int = PROTOCOL
    dataset: str
    dataset_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    scenes: PositiveInt  # that were asked for
    lenses: PositiveInt
    track: str  # CLEAN, ABLATION, or a corruption such as "noise:0.02"
    method: Annotated[str, Field(min_length=1)]
    origin: Origin
    card: Card
    weights: dict[str, str]  # SHA-256 of each file
    fingerprint: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    probe: tuple[float, ...]  # a summary of the method's output on a tiny scene
    release: str
    time: str  # when it was last asked for, UTC

    def is_same_method(self, other: "RunRecord") -> bool:
        """Probes may differ by the rounding of another machine."""
        if (self.fingerprint, len(self.probe)) != (other.fingerprint, len(other.probe)):
            return False
        return all(abs(ours - theirs) <= _PROBE_TOLERANCE for ours, theirs in zip(self.probe, other.probe))


class Row(Record):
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


class SceneRows(Record):
    format_version: int = FORMAT_VERSION
    scene: NonNegativeInt
    hardware: str
    time: str
    prepare_seconds: NonNegativeFloat | None
    rows: tuple[Row, ...]


def image_id(scene: int, lens: int) -> str:
    return f"{scene:06d}_{lens:02d}"


@dataclass(frozen=True)
class Run:
    """One method's rows on one dataset."""

    folder: Path
    record: RunRecord

    @classmethod
    def under(cls, root: Path, record: RunRecord) -> "Run":
        track = "" if record.track == CLEAN else f"-{files.slug(record.track)}"
        board = f"{files.slug(record.dataset)}-{record.dataset_id[:8]}-p{record.protocol}{track}"
        return cls(root / board / f"{files.slug(record.method)}-{record.fingerprint[:12]}", record)

    def scene_path(self, scene: int) -> Path:
        return self.folder / f"{scene:06d}.json"

    def picture(self, scene: int, lens: int) -> Path:
        return self.folder / "pictures" / f"{image_id(scene, lens)}.png"

    def shared_picture(self, kind: str, scene: int, lens: int) -> Path:
        """The "truth", "band" or "input" picture, which all methods share."""
        return self.folder.parent / "pictures" / f"{kind}_{image_id(scene, 0 if kind == 'input' else lens)}.png"

    def read(self, scene: int) -> SceneRows | None:
        path = self.scene_path(scene)
        if not path.exists():
            return None
        found = SceneRows.load(path)
        lenses = [row.lens for row in found.rows]
        if found.scene != scene or len(set(lenses)) != len(lenses) or max(lenses, default=0) >= self.record.lenses:
            raise BokehError(f"{path}: its rows are doubled or of another scene; delete it and score again.")
        return found

    def table(self) -> pd.DataFrame:
        """A row for each image."""
        scenes = (self.read(int(path.stem)) for path in sorted(self.folder.glob("[0-9]" * 6 + ".json")))
        shared = ["scene", "prepare_seconds", "hardware"]
        rows = [
            found.model_dump(include=set(shared)) | row.model_dump() for found in scenes if found for row in found.rows
        ]
        table = pd.DataFrame(rows, columns=[shared[0], *Row.model_fields, *shared[1:]])
        return table.astype(dict.fromkeys([*METRICS, "seconds", "prepare_seconds"], float))


def find_runs(root: Path) -> Iterator[Run]:
    if not root.is_dir():
        raise BokehError(f"{root}: no such folder; give the --out of `bokehbench score`.")
    for path in sorted(root.rglob(RECORD)):
        if not files.is_clutter(path.relative_to(root)):
            yield Run(path.parent, RunRecord.load(path))
