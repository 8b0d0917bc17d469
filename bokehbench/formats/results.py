"""Where results are stored (docs/format.md): the rows of each method on each board.

They have two forms, and every reader takes both. In the working form, a folder with a file for each scene, many workers
can write at once. The packed form is one text file.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bokehbench.base import files
from bokehbench.base.folders import walk
from bokehbench.base.names import slug
from bokehbench.errors import BokehError
from bokehbench.formats.packed import Packed
from bokehbench.formats.rows import RunRecord, SceneRows, Scenes, merged
from bokehbench.protocol.measures import USUAL_COLUMNS, Column, in_order, is_standard
from bokehbench.protocol.tracks import CLEAN

RECORD, PACKED = "record.json", ".rows.jsonl"
LENS_FACTS = ["blur", "focus", "focus_layer"]

_ALWAYS_LOSSY, _LOSSY = ("JPEG", "HEIF", "AVIF", "GIF"), ", lossy"


def stored_format(name: str, lossy: bool) -> str:
    return name + _LOSSY if lossy and name not in _ALWAYS_LOSSY else name


def is_lossy(file_format: str) -> bool:
    return file_format in _ALWAYS_LOSSY or file_format.endswith(_LOSSY)


def image_id(scene: int, lens: int) -> str:
    return f"{scene:06d}_{lens:02d}"


@dataclass(frozen=True)
class Run:
    """One method's rows on one board: those of its folder, and what its packed file adds to them."""

    folder: Path
    record: RunRecord

    @classmethod
    def under(cls, root: Path, record: RunRecord) -> "Run":
        track = "" if record.track == CLEAN else f"-{slug(record.track)}"
        board = f"{slug(record.dataset)}-{record.dataset_id[:8]}-p{record.protocol}{track}"
        return cls(root / board / f"{slug(record.method)}-{record.revision[:12]}", record)

    def scene_path(self, scene: int) -> Path:
        return self.folder / f"{scene:06d}.json"

    def picture(self, scene: int, lens: int) -> Path:
        return self.folder / "pictures" / f"{image_id(scene, lens)}.png"

    def shared_picture(self, kind: str, scene: int, lens: int) -> Path:
        """Return the "truth", the "input" or a region's picture, which all methods share."""
        is_of_scene = kind == "input" and not self.record.frames
        return self.folder.parent / "pictures" / f"{kind}_{image_id(scene, 0 if is_of_scene else lens)}.png"

    @property
    def packed_path(self) -> Path:
        return self.folder.with_name(self.folder.name + PACKED)

    @property
    def place(self) -> Path:
        """Return the path by which a message names this run."""
        return self.packed_path if self.packed_path.is_file() else self.folder

    @property
    def has_its_folder(self) -> bool:
        """Copying can put a packed file beside the folder of another method, which an earlier release named alike."""
        path = self.folder / RECORD
        return not path.is_file() or RunRecord.load(path).identity == self.record.identity

    def _packed_scenes(self) -> Scenes:
        packed = Packed.at(self.packed_path)
        return packed.scenes if packed and packed.record.identity == self.record.identity else {}

    def scene_files(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 6 + ".json")) if self.has_its_folder else []

    def read(self, scene: int) -> SceneRows | None:
        path = self.scene_path(scene)
        loose = _read_loose([path] if path.exists() and self.has_its_folder else [])
        return merged(loose, self._packed_scenes()).get(scene)

    def by_scene(self) -> Scenes:
        return merged(_read_loose(self.scene_files()), self._packed_scenes())

    def scenes(self) -> list[SceneRows]:
        return list(self.by_scene().values())

    def add(self, new: SceneRows) -> None:
        """Add the values that a scene's stored rows lack. What is stored stays, with its times."""
        with files.locked(self.folder.parent):
            stored = self.read(new.scene)
            both = merged({new.scene: stored or new}, {new.scene: new})[new.scene]
            if both != stored:
                both.save(self.scene_path(new.scene), indent=None)

    def table(self, preferred: Sequence[Column] = ()) -> pd.DataFrame:
        """Return a row for each image, with one version of each metric."""
        rows = keyed_table(self.scenes())
        chosen = {column.name: column for column in (*choose_columns([self.record], [rows]), *preferred)}
        return with_given_blur(named_table(rows, in_order(chosen.values())), self.record)


@dataclass(frozen=True)
class HeldRun(Run):
    """A run whose rows stay in memory. Its folder is never used."""

    held: dict[int, SceneRows] = field(default_factory=dict)

    def read(self, scene: int) -> SceneRows | None:
        return self.held.get(scene)

    def by_scene(self) -> Scenes:
        return dict(sorted(self.held.items()))

    def add(self, new: SceneRows) -> None:
        self.held[new.scene] = new


def _read_loose(paths: Iterable[Path]) -> Scenes:
    scenes = {}
    for path in paths:
        found = scenes[int(path.stem)] = SceneRows.load(path)
        if found.scene != int(path.stem) or len({row.lens for row in found.rows}) != len(found.rows):
            raise BokehError(f"{path}: its rows are doubled or of another scene; delete it and score again.")
    return scenes


def keyed_table(scenes: Iterable[SceneRows]) -> pd.DataFrame:
    """Return a row for each image. Its scores are under their columns' keys."""
    lens = ["lens", *LENS_FACTS, "f_number", "job", "seconds", "file_format"]
    rows = [
        {"scene": found.scene, "prepare_seconds": found.prepare_seconds, "hardware": found.hardware}
        | {name: getattr(row, name) for name in lens}
        | row.scores
        for found in scenes
        for row in found.rows
    ]
    return pd.DataFrame(rows, columns=None if rows else ["scene", *lens, "prepare_seconds", "hardware"])


def named_table(keyed: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """Return the table with only these columns' scores, each under its name."""
    scores = keyed.reindex(columns=[column.key for column in columns]).set_axis([c.name for c in columns], axis=1)
    more = [fact for fact in ("f_number", "job") if keyed[fact].dropna().astype(bool).any()]
    rest = keyed[["seconds", "file_format", "prepare_seconds", "hardware"]].astype(
        {"seconds": float, "prepare_seconds": float}
    )
    return pd.concat([keyed[["scene", "lens", *LENS_FACTS, *more]], scores.astype(float), rest], axis=1)


def with_given_blur(table: pd.DataFrame, record: RunRecord) -> pd.DataFrame:
    """Give a table the blur that methods were given, in place of the blur of the dataset's lens, which rows store."""
    scale = record.blur_scale or 1
    return table if scale == 1 else table.assign(blur=(table.blur * scale).round(6))


def choose_columns(records: Sequence[RunRecord], tables: Sequence[pd.DataFrame]) -> list[Column]:
    """Choose one version of each metric: the standard one if any run has it, or else the one asked for last."""
    asked = [column for record in sorted(records, key=lambda record: record.time) for column in record.columns]
    filled = {key for table in tables for key in table.columns if table[key].notna().any()}
    versions = {column.metric: column.version for column in USUAL_COLUMNS}
    for column in sorted(asked, key=is_standard):
        if column.key in filled:
            versions[column.metric] = column.version
    chosen = {c.name: c for c in (*USUAL_COLUMNS, *asked) if versions.get(c.metric) == c.version}
    return in_order(chosen.values())


def find_runs(root: Path) -> Iterator[Run]:
    if not root.is_dir():
        raise BokehError(f"{root}: no such folder; give the --out of `bokehbench score`.")
    paths = walk(root)
    folders = {path.parent for path in paths if path.name == RECORD}
    folders |= {path.with_name(path.name.removesuffix(PACKED)) for path in paths if path.name.endswith(PACKED)}
    for folder in sorted(folders):
        yield from runs_at(folder)


def runs_among(paths: Iterable[Path]) -> list[Run]:
    """Each path is a run's folder or its packed file."""
    folders = sorted({path.with_name(path.name.removesuffix(PACKED)) for path in paths})
    return [run for folder in folders for run in runs_at(folder)]


def runs_at(folder: Path) -> list[Run]:
    records = [RunRecord.load(folder / RECORD)] if (folder / RECORD).is_file() else []
    if packed := Packed.at(folder.with_name(folder.name + PACKED)):
        records.append(packed.record)
    if len(records) == 2 and records[0].identity == records[1].identity:
        records = [records[0].joined(records[1])]
    return [Run(folder, record) for record in records]
