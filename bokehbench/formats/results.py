"""The results format (docs/format.md): the rows of each method on each board.

They have two forms, and every reader takes both. In the working form, a folder with a file for each scene, many workers
can write at once. The packed form is one text file.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_serializer

from bokehbench.base import files
from bokehbench.base.records import Record, parse_table, read_text
from bokehbench.errors import BokehError
from bokehbench.method import Card

FORMAT_VERSION = 2  # of a record. Version 1 lacks `source` and `probe_spread`; scenes are at version 1
PROTOCOL = 1
METRICS = ("psnr", "psnr_ob", "ssim", "ssim_ob", "lpips")
RECORD, PACKED = "record.json", ".rows.jsonl"
CLEAN, ABLATION, ESTIMATED = "clean", "ablation", "estimated"

_PROBE_TOLERANCE = 2e-5
_ALWAYS_LOSSY, _LOSSY = ("JPEG", "HEIF", "AVIF", "GIF"), ", lossy"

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
    track: str  # CLEAN, ABLATION, a corruption such as "noise:0.02", or "estimated:<model>"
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

    @model_serializer(mode="wrap")
    def _in_oldest_version(self, fields: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        values = fields(self)
        if self.source or self.probe_spread:
            return values | {"format_version": FORMAT_VERSION}
        return {key: values[key] for key in values if key not in ("source", "probe_spread")} | {"format_version": 1}

    def is_same_method(self, other: "RunRecord") -> bool:
        """Probes may differ by the rounding of another machine, and by chance if the method draws random numbers."""
        if (self.fingerprint, len(self.probe)) != (other.fingerprint, len(other.probe)):
            return False
        tolerance = _PROBE_TOLERANCE + max(self.probe_spread, other.probe_spread)
        return all(abs(ours - theirs) <= tolerance for ours, theirs in zip(self.probe, other.probe))

    def is_rival_of(self, other: "RunRecord") -> bool:
        """Whether it is known to be another method of the same name, and not another version of one."""
        from_elsewhere = bool(self.source and other.source) and self.source != other.source
        return self.method == other.method and from_elsewhere and not self.is_same_method(other)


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
    format_version: int = 1
    scene: NonNegativeInt
    hardware: str
    time: str
    prepare_seconds: NonNegativeFloat | None
    rows: tuple[Row, ...]


def stored_format(name: str, lossy: bool) -> str:
    return name + _LOSSY if lossy and name not in _ALWAYS_LOSSY else name


def is_lossy(file_format: str) -> bool:
    return file_format in _ALWAYS_LOSSY or file_format.endswith(_LOSSY)


def image_id(scene: int, lens: int) -> str:
    return f"{scene:06d}_{lens:02d}"


@dataclass(frozen=True)
class _Packed:
    """A line for the record; then for each scene a line of its own, and a line for each of its rows."""

    record: RunRecord
    scenes: dict[int, SceneRows]

    def text(self) -> str:
        lines = [self.record.model_dump_json()]
        for _, scene in sorted(self.scenes.items()):
            lines += [scene.model_dump_json(exclude={"rows"}), *(row.model_dump_json() for row in scene.rows)]
        return "\n".join(lines) + "\n"

    @classmethod
    def at(cls, path: Path) -> "_Packed | None":
        if not path.is_file():
            return None
        return cls._read(path, path.stat().st_mtime_ns, path.stat().st_size)

    @classmethod
    @lru_cache(maxsize=256)
    def _read(cls, path: Path, *stamp: int) -> "_Packed":
        numbered = [(f"{path}, line {n}", line) for n, line in enumerate(read_text(path).split("\n"), 1)]
        lines = [(where, parse_table(line, "JSON", where)) for where, line in numbered if line.strip()]
        record = RunRecord.parse_versioned(lines[0][1] if lines else {}, path)
        groups: list[tuple[str, dict[str, Any]]] = []
        for where, values in lines[1:]:
            if "scene" in values or not groups:
                groups.append((where, values | {"rows": []}))
            else:
                groups[-1][1]["rows"].append(Row.parse(values, where))
        scenes = [SceneRows.parse_versioned(values, where) for where, values in groups]
        if len({scene.scene for scene in scenes}) < len(scenes):
            raise BokehError(f"{path}: holds a scene twice; pack the results again.")
        return cls(record, {scene.scene: scene for scene in scenes})


def stored_records(folder: Path) -> list[RunRecord]:
    """The records of a run's folder and of its packed file. Copying can put two methods under one file name."""
    working = [RunRecord.load(folder / RECORD)] if (folder / RECORD).is_file() else []
    packed = _Packed.at(folder.with_name(folder.name + PACKED))
    return [*working, packed.record] if packed else working


@dataclass(frozen=True)
class Run:
    """One method's rows on one board: those of its packed file, and over them those of its folder."""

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

    @property
    def packed_path(self) -> Path:
        return self.folder.with_name(self.folder.name + PACKED)

    def _packed_scenes(self) -> dict[int, SceneRows]:
        packed = _Packed.at(self.packed_path)
        return packed.scenes if packed and packed.record.is_same_method(self.record) else {}

    def _owns_folder(self) -> bool:
        return all(record.is_same_method(self.record) for record in stored_records(self.folder)[:1])

    def _scene_files(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 6 + ".json")) if self._owns_folder() else []

    def read(self, scene: int) -> SceneRows | None:
        path = self.scene_path(scene)
        if path.exists() and self._owns_folder():
            found = SceneRows.load(path)
        elif scene in self._packed_scenes():
            path, found = self.packed_path, self._packed_scenes()[scene]
        else:
            return None
        lenses = [row.lens for row in found.rows]
        if found.scene != scene or len(set(lenses)) != len(lenses) or max(lenses, default=0) >= self.record.lenses:
            raise BokehError(f"{path}: its rows are doubled or of another scene; delete it and score again.")
        return found

    def scenes(self) -> list[SceneRows]:
        numbers = self._packed_scenes().keys() | {int(path.stem) for path in self._scene_files()}
        return [found for found in map(self.read, sorted(numbers)) if found]

    def table(self) -> pd.DataFrame:
        """A row for each image."""
        shared = ["scene", "prepare_seconds", "hardware"]
        rows = [
            found.model_dump(include=set(shared)) | row.model_dump() for found in self.scenes() for row in found.rows
        ]
        table = pd.DataFrame(rows, columns=[shared[0], *Row.model_fields, *shared[1:]])
        return table.astype(dict.fromkeys([*METRICS, "seconds", "prepare_seconds"], float))


def find_runs(root: Path) -> Iterator[Run]:
    if not root.is_dir():
        raise BokehError(f"{root}: no such folder; give the --out of `bokehbench score`.")
    paths = files.walk(root)
    folders = {path.parent for path in paths if path.name == RECORD}
    folders |= {path.with_name(path.name.removesuffix(PACKED)) for path in paths if path.name.endswith(PACKED)}
    for folder in sorted(folders):
        records = stored_records(folder)
        yield Run(folder, records[0])
        if not records[-1].is_same_method(records[0]):
            yield Run(folder, records[-1])


def pack_results(root: Path, out: Path | None = None) -> list[Path]:
    """Pack every run under `root`: in place, keeping its pictures, or into `out`. Rows already there are kept."""
    written = []
    for run in list(find_runs(root)):
        target = Run.under(out, run.record) if out else run
        with files.locked(target.folder.parent):
            if not all(record.is_same_method(run.record) for record in stored_records(target.folder)):
                raise BokehError(f"{target.packed_path}: another method has this file name; give another --out.")
            loose, record = target._scene_files(), run.record
            scenes = {found.scene: found for found in (*target.scenes(), *run.scenes())}
            asked = max(stored.scenes for stored in (record, *stored_records(target.folder)))
            files.write(target.packed_path, _Packed(record.model_copy(update={"scenes": asked}), scenes).text())
            for path in (*loose, target.folder / RECORD):
                path.unlink(missing_ok=True)
            with suppress(OSError):  # it may hold pictures
                target.folder.rmdir()
        written.append(target.packed_path)
    if not written:
        raise BokehError(f"{root}: holds no results; `bokehbench score` makes them.")
    return written
